"""The estimators of E h(X, Y) at a visit."""
