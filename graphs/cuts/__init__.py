"""Dividing a graph in memory into groups with a small normalised cut."""
