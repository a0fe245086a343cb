"""Network lasso: a linear model at each node."""
