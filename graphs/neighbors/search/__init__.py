"""Nearest-neighbour search: by k-d tree, by matrix products, or approximate."""
