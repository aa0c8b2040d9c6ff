"""Minimising a sum of squares. It knows nothing of missing data. Private."""
