"""Dividing a graph into blocks with halos, and the operations on one block's subgraph."""
