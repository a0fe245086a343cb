"""The scikit-learn estimators on graphs. They check input and put the engine's parts together."""
