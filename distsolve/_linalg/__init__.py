"""Newton's method, conjugate gradients, multigrid, and fixed-point iterations."""
