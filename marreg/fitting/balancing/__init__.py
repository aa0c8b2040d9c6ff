"""Weights that make the donors resemble the target: the core of ``estimator="balanced"``."""

from marreg.fitting.balancing.calibration import Balanced, Pattern, balance
from marreg.fitting.balancing.overlap import UNMATCHED_LIMIT
from marreg.fitting.balancing.ranked_columns import CovariateColumns

__all__ = ["UNMATCHED_LIMIT", "Balanced", "CovariateColumns", "Pattern", "balance"]
