"""Weights that make the donors resemble the target: the core of ``estimator="balanced"``."""

from marreg.fitting.balancing.calibration import (
    UNMATCHED_LIMIT,
    Balanced,
    Covariates,
    Pattern,
    balance,
)

__all__ = ["UNMATCHED_LIMIT", "Balanced", "Covariates", "Pattern", "balance"]
