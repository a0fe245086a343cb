"""One folder for each model, with its loss, its solver variant and its estimators."""
