"""The weighted nearest-neighbour graph of a set of points."""
