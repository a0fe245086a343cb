"""Neighbour graphs, node ordering, partitions, components and contraction."""

import storage  # noqa: F401 - It serves the names in old pickles.
