"""The algorithms, each written once against `Parts`. None knows of dask, zarr or threads."""
