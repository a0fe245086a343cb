"""The sparse group lasso and the exclusive lasso."""
