"""Empirical-likelihood weights that give the residuals mean zero."""

import numpy as np

from marreg._typing import Floats

_MOST_STEPS = 200
# An intercept centres the residuals up to rounding, which grows with the level of the data.
# Weights that chased it would decide on which side of an exact tie a quantile falls.
_CENTRED = 1e-9


def centring_weights(residuals: Floats, mass: Floats | None) -> Floats | None:
    """w_j = 1 / (1 + lambda e_j) with sum mass_j w_j e_j = 0; None if no such weights exist.

    `mass` is the survey weights with mean 1. The constraint is decreasing in lambda, so Newton's
    method inside a shrinking bracket finds its root in a few passes over the data.
    """
    smallest, largest = residuals.min(), residuals.max()
    if not smallest < 0 < largest:
        return None
    scale = max(largest, -smallest)
    scaled = residuals / scale
    if abs(scaled.sum() if mass is None else mass @ scaled) <= _CENTRED * len(scaled):
        return np.ones(len(residuals))
    # No case can carry more than the whole mass.
    margin = 1 - (1.0 if mass is None else mass.min()) / len(residuals)
    lower, upper = -margin * scale / largest, -margin * scale / smallest
    multiplier, weights = 0.0, np.ones(len(residuals))
    for _ in range(_MOST_STEPS):
        weighted = weights * scaled
        massed = weighted if mass is None else mass * weighted
        constraint, slope = massed.sum(), massed @ weighted
        if abs(constraint) <= 1e-14 * np.sqrt(slope * len(residuals)):
            break
        lower, upper = (multiplier, upper) if constraint > 0 else (lower, multiplier)
        newton = multiplier + constraint / slope
        if newton == multiplier:
            break
        multiplier = newton if lower < newton < upper else (lower + upper) / 2
        weights = 1 / (1 + multiplier * scaled)
    return weights
