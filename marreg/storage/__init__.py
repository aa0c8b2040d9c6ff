"""Saved results and pickles. Private."""
