"""The solvers behind `regression()`. They take plain arrays, and know nothing of missing data."""
