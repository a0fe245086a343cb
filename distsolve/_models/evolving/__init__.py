"""Clustering and network lasso for data that changes."""
