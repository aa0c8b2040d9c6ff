"""Checks of what the estimators assume, and what a report says when they fail."""
