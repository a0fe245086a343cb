"""Convex clustering, with the search for a number of clusters."""
