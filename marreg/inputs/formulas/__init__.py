"""Formulas, expressions and users' functions. Private."""
