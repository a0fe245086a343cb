"""The γ that are proven to recover a partition, and boundary points."""
