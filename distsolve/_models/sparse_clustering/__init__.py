"""Sparse convex clustering: a penalty on the centroids that selects features."""
