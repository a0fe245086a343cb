"""Solving (M + BᵀWB) x = b by conjugate gradients and aggregation multigrid, on blocks."""
