"""Neighbour graphs, node ordering, partitions, components and contraction."""
