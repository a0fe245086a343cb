"""The network trimmed lasso: a limit on the number of edges that are cut."""
