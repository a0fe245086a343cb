"""The exact neighbour graph, built a block at a time through scratch, in threads or on dask."""
