"""(1.1), (1.2) and their rivals, with the influence function of Theorem 3.3. Private."""
