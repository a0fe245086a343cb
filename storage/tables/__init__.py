"""Readers of points and edge lists: delimited text, Parquet, data frames, NumPy and zarr."""
