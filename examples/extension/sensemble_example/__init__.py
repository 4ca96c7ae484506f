"""A detector and a solver that sensemble finds by their entry points."""
