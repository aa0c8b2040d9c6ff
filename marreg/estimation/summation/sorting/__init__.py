"""What the sums by sorting are built from. Private."""
