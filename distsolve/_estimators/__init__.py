"""What the scikit-learn estimators of several models share."""
