"""The joint graphical lasso: sparse precision matrices for related classes."""
