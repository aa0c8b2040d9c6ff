"""What the second release, 0.2.0, added."""
