"""The ways in which a group of nodes agrees on the price. `base` says what a solver is."""
