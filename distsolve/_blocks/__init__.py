"""Running one operation on every block, in threads or on dask workers."""
