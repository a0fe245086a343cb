"""Certified convex clustering on large graphs."""
