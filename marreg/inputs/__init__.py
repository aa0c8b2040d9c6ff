"""Frames, formulas and callables in, checked float64 arrays out. Private."""
