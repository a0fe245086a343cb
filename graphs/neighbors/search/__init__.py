"""How two cells are measured: by k-d tree, by products in float32, or pair by pair."""
