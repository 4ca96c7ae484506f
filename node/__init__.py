"""A sensor node. Internal."""
