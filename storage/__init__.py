"""Reading points and edges, and the zarr stores that hold blocks and results."""

from storage.legacy import serve_old_names

serve_old_names()
