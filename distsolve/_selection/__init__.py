"""Clustering for people who do not know γ: the graph to use, and the search for a penalty."""
