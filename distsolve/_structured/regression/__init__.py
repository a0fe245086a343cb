"""Minimising loss(Xw + b) + penalty(w), with only the columns that matter in memory."""
