"""A sample of many donors that depends on their values, not on their order."""

import numpy as np

from marreg._typing import Floats
from marreg.fitting.balancing.ranked_columns import MOST_BINS, Bins

# Odds fitted on this many donors are within a few per cent; the ridge step then balances all.
ENOUGH_DONORS = 20_000
_SCRAMBLED = np.random.RandomState(0).randint(2**31, size=MOST_BINS).astype(np.intp)
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def inclusion_chances(bins: Bins, half: int, weights: Floats) -> Floats:
    """Each sampled donor's chance of being so, and 0 for the others.

    Donors fall into buckets by a hash of their ranks' distances from the middle, which no change
    of units or sign moves. Buckets are taken whole, with chances in proportion to their weight,
    so a combination of values that many donors share is always kept.
    """
    m = len(weights)
    if m <= 2 * ENOUGH_DONORS:
        return np.ones(m)
    scrambled = _SCRAMBLED[np.abs(np.arange(-half, half + 1))]
    buckets = sum((scrambled.take(row) for row in bins), np.zeros(m, np.intp)) % m
    # A donor shares its bucket with one other on average, which doubles its chance.
    chances = np.bincount(buckets, weights)[buckets] * (ENOUGH_DONORS / 2 / weights.sum())
    draws = (buckets + 1) * _GOLDEN_RATIO
    return np.where(draws - np.floor(draws) < chances, chances.clip(max=1), 0)
