"""The semidefinite relaxation of k-means."""
