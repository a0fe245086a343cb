"""Arrays that stay on disk: zarr chunks, scratch space and paging."""
