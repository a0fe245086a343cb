"""The public functions `solve` and `solve_path`."""
