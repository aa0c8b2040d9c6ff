"""Frames, columns and their types. Private."""
