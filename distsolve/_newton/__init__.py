"""Semismooth Newton and conjugate gradients, for any problem that can supply their few steps."""
