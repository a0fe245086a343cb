"""Peng and Wei's semidefinite relaxation of k-means."""
