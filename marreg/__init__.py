"""Estimate E h(X, Y) when the response Y is missing at random."""
