"""Tests on plain arrays, which the one-step and the diagnostics both make. Private."""
