"""What theory says of a partition: the γ that recover it, and its boundary."""
