"""Reading points and edges, and the zarr stores that hold blocks and results."""
