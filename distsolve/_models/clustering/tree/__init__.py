"""The cluster tree: leaves that a convex path fuses, and a top built on those."""
