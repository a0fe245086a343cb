"""Running the solvers on blocks: in this process's threads, or as tasks on dask workers."""
