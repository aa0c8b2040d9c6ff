"""Whatever starts from influence values, and the bootstrap. Private."""
