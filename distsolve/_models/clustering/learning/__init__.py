"""The search that learns weights: find the groups on the graph, then weights that give them."""
