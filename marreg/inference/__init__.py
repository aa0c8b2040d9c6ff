"""An estimate with its influence values, and what follows from that pair. Private."""
