"""The statistics that a node can take of a window, one file each."""
