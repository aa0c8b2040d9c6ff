"""Reads what is asked of a fit: h, by=, where=, at=, given=, deltas and transforms. Private."""
