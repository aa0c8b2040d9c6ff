"""The odds o = exp(b'g) that weight the donors to resemble the recipients (the other rows).

g minimises  sum over donors of v o  -  g' (sum over recipients of v b)  +  PENALTY |g|^2 / 2,
with v the survey weights and the constant unpenalised. The loss is convex and has a minimum
whatever the data. There the donors' weighted total of each term misses the recipients' by
PENALTY g, and the totals of the constant agree.
"""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats
from marreg.fitting.balancing.ranked_columns import MOST_BINS, Bins
from marreg.fitting.balancing.term_blocks import TermBlocks

# Counted in rows: a standardised term is balanced halfway with this many recipients.
PENALTY = 40.0
# Twice the loss that is left to gain; its root is about the error in standard errors.
TOLERANCE = 1e-6
# Newton's method takes 4 to 15 passes. Any g gives valid weights, so this is only a backstop.
MOST_PASSES = 200
# Keeps a wild trial step finite, and every donor's odds above 0.
LOG_ODDS_RANGE = np.array([-200.0, 200.0])
# Odds fitted on this many donors are within a few per cent, and the ridge step corrects the rest.
ENOUGH_DONORS = 20_000
_SCRAMBLED = np.random.RandomState(0).randint(2**31, size=MOST_BINS).astype(np.intp)
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Tilt:
    coefficients: Floats  # g
    odds: Floats  # (donors,)
    gram: Floats  # B' diag(v o) B, whose first row is the donors' weighted totals


def fit_odds(
    donors: TermBlocks, weights: Floats, wanted: Floats, enough: int = ENOUGH_DONORS
) -> Tilt:
    """The odds that bring the donors' totals near ``wanted``. Many donors are thinned first."""
    half = donors.basis.waves.shape[1] // 2
    chances = _inclusion_chances(donors.basis.bins, half, weights, enough)
    if chances.min() == 1:
        return _minimise(donors, weights, wanted, PENALTY)
    rows = chances.nonzero()[0]
    penalty = PENALTY * max(wanted[0] / len(rows), 1)  # or g would fit the subsample's noise
    sampled = TermBlocks(donors.basis.on(rows), keep=True)
    fit = _minimise(sampled, weights[rows] / chances[rows], wanted, penalty)
    # The sample says nothing of odds outside its own range.
    return _tilt(donors, weights, fit.coefficients, np.log([fit.odds.min(), fit.odds.max()]))


def _minimise(donors: TermBlocks, weights: Floats, wanted: Floats, penalty: float) -> Tilt:
    """Newton's method from equal odds, halving any step that raises the loss."""
    ridge = np.full(len(wanted), penalty)
    ridge[0] = 0
    g, step = np.zeros(len(wanted)), np.zeros(len(wanted))
    g[0] = np.log(wanted[0] / weights.sum())
    lowest = np.inf
    for _ in range(MOST_PASSES):
        trial = g - step
        tilt = _tilt(donors, weights, trial, LOG_ODDS_RANGE)
        loss = tilt.gram[0, 0] - wanted @ trial + ridge @ trial**2 / 2
        if loss > lowest + 1e-12 * wanted[0]:
            step /= 2
            continue
        g, lowest, best = trial, loss, tilt
        gradient = tilt.gram[0] - wanted + ridge * g
        step = np.linalg.solve(tilt.gram + np.diag(ridge), gradient)
        if gradient @ step < TOLERANCE * min(wanted[0], 1):
            break
    return best


def _tilt(donors: TermBlocks, weights: Floats, g: Floats, log_range: Floats) -> Tilt:
    odds, gram = np.empty(len(weights)), np.zeros((len(g), len(g)))
    for block in donors:
        odds[block.rows] = np.exp(block.times(g).clip(*log_range))
        block.add_gram(gram, weights[block.rows] * odds[block.rows])
    return Tilt(g, odds, gram)


def _inclusion_chances(bins: Bins, half: int, weights: Floats, enough: int) -> Floats:
    """The probability with which each sampled donor was drawn, and 0 for the others.

    The sample depends on the donors' values, not on their order.

    Donors fall into buckets by a hash of their ranks' distances from the middle, which no change
    of units or sign moves. Buckets are taken whole, with chances in proportion to their weight,
    so a combination of values that many donors share is always kept.
    """
    m = len(weights)
    if m <= 2 * enough:
        return np.ones(m)
    scrambled = _SCRAMBLED[np.abs(np.arange(-half, half + 1))]
    buckets = sum((scrambled.take(row) for row in bins), np.zeros(m, np.intp)) % m
    # A donor shares its bucket with one other on average, which doubles its chance.
    chances = np.bincount(buckets, weights)[buckets] * (enough / 2 / weights.sum())
    draws = (buckets + 1) * _GOLDEN_RATIO
    return np.where(draws - np.floor(draws) < chances, chances.clip(max=1), 0)
