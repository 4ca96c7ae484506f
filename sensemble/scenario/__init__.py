"""A scenario's keys, nodes and links, read and checked."""
