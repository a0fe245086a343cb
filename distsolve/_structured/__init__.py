"""Sparse regression, graphical models and the k-means relaxation: the models with no graph."""
