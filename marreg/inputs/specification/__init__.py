"""Reads what is given to the model and to fit(). Private."""
