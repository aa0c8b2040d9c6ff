"""Recipes for quantities, which any estimator can follow on any resample. Private."""
