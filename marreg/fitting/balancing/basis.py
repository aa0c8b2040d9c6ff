"""The functions of the covariates that are balanced.

A constant; each covariate, standardised and clipped; the waves sqrt(2) cos(k pi r) / k^DECAY of its
rank r, and the square of its normal score; products of two standardised ranks; steps where the
share of recipients jumps; and the levels of the factors. Each term's scale is its prior size, so
that one ridge penalty serves them all.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.fitting.balancing.ranked_columns import Bins, RankedColumns
from marreg.inference.checks.directions import orthonormal

# In standard deviations. Odds that are exponential in a long-tailed covariate fall on its few
# extreme donors, and the regression carries the straight line out there anyway.
LINEAR_REACH = 2.0
# Faster waves get smaller prior sizes, as for a curve with about one derivative.
DECAY = 1.2
# n^(1/4) cosines, up to this many. Each further one costs a tenth more time and gained nothing in
# the studies.
MOST_WAVES = 4
# Cosines go flat in the tails, where a bent response keeps growing and donors are often scarce.
TAIL_SIZE = 0.3
# Interactions are usually weaker than main effects. Beyond the products of six columns, they
# share the same prior variance in all, or they would crowd out the main effects.
PRODUCT_SIZE, FULL_PRODUCTS = 0.35, 15
# Time grows with the square of the number of terms, and 50 covariates have 1,225 products.
MOST_PRODUCTS = 60
# The waves already mimic most of a step, so it must be large for the rest to outweigh the penalty.
STEP_SIZE = 4.0
# A level is balanced halfway when it has PENALTY / LEVEL_SIZE^2 = 10 rows.
LEVEL_SIZE = 2.0
# Time grows with the cube of the number of levels, so only the commonest get a term.
MOST_LEVELS = 1500
# The largest score over all cuts passes this by chance for a few covariates in 100.
SCORE_LIMIT = 4.0
# Enough for a band with two edges and one more rule.
MOST_STEPS = 3


@dataclass(frozen=True)
class BalancingBasis:
    """What is needed to build the terms on any rows. They are never all held at once."""

    linear: Floats  # (p, n)
    reach: Floats  # (p, 1), where each is clipped
    bins: Bins  # (q, n)
    centre: Floats  # (q, 1); (bins - centre) * scale is the standardised rank
    scale: Floats  # (q, 1)
    waves: Floats  # (waves, bins), their values in each bin
    curved: Ints  # the rows of bins with more than two values
    pairs: list[tuple[int, int]]
    product_size: float
    steps: list[tuple[int, int]]  # (row of bins, last bin before the step)
    levels: Ints  # (factors, n), each row's place among the level terms
    level_sizes: Floats  # the last is 0, for the levels that are too rare to get a term

    @property
    def n_rows(self) -> int:
        return self.linear.shape[1]

    @property
    def n_dense(self) -> int:
        waves = len(self.curved) * len(self.waves)
        return 1 + len(self.linear) + waves + len(self.pairs) + len(self.steps)

    def on(self, rows: Rows) -> "BalancingBasis":
        def of(part: NDArray[Any]) -> NDArray[Any]:  # unlike indexing, take keeps rows contiguous
            return part[:, rows] if isinstance(rows, slice) else part.take(rows, axis=1)

        return replace(self, linear=of(self.linear), bins=of(self.bins), levels=of(self.levels))

    def dense_terms(self, rows: slice) -> Floats:
        """(n_dense, rows): all the terms but the levels. The constant comes first."""
        bins = self.bins[:, rows]
        terms = np.empty((self.n_dense, bins.shape[1]))
        first_wave = 1 + len(self.linear)
        at = first_wave + len(self.waves) * len(self.curved)
        terms[0] = 1
        self.linear[:, rows].clip(-self.reach, self.reach, out=terms[1:first_wave])
        waves = terms[first_wave:at].reshape(len(self.waves), len(self.curved), bins.shape[1])
        self.waves.take(bins[self.curved], axis=1, out=waves, mode="clip")  # "raise" would copy
        scores = bins.astype(float)
        scores -= self.centre
        scores *= self.scale * self.product_size**0.5
        for term, (a, b) in zip(terms[at:], self.pairs, strict=False):
            np.multiply(scores[a], scores[b], out=term)
        for term, (j, cut) in zip(terms[at + len(self.pairs) :], self.steps, strict=True):
            term[:] = np.where(bins[j] > cut, STEP_SIZE / 2, -STEP_SIZE / 2)
        return terms


def build_basis(columns: RankedColumns, recipients: Bools, weights: Floats) -> BalancingBasis:
    n, places = len(weights), np.arange(len(columns.ranks))
    centre = (columns.counts @ places / n)[:, None]
    scale = (columns.counts * (places - centre) ** 2 / n).sum(axis=1, keepdims=True) ** -0.5
    curved = np.flatnonzero((columns.counts > 0).sum(axis=1) > 2)
    waves = _waves(columns.ranks, min(round(n**0.25), MOST_WAVES))
    n_pairs = max(math.comb(len(columns.bins), 2), FULL_PRODUCTS)
    levels, level_sizes = _level_terms(columns.factors, n)
    return BalancingBasis(
        linear=columns.linear,
        reach=np.where(columns.is_binary, np.inf, LINEAR_REACH)[:, None],
        bins=columns.bins,
        centre=centre,
        scale=scale,
        waves=waves,
        curved=curved,
        pairs=_choose_pairs(columns.bins, centre, scale, recipients, weights),
        product_size=PRODUCT_SIZE * np.sqrt(FULL_PRODUCTS / n_pairs),
        steps=_choose_steps(columns, curved, waves, recipients, weights),
        levels=levels,
        level_sizes=level_sizes,
    )


def _waves(ranks: Floats, count: int) -> Floats:
    """The cosines, and last the term for the tails."""
    orders = np.arange(1, count + 1)[:, None]
    cosines = np.sqrt(2) * np.cos(np.pi * orders * ranks) / orders**DECAY
    return np.vstack([cosines, TAIL_SIZE * (ndtri(ranks) ** 2 - 1)])


def _choose_pairs(
    bins: Bins, centre: Floats, scale: Floats, recipients: Bools, weights: Floats
) -> list[tuple[int, int]]:
    """All pairs, or if they are too many, those whose products are most out of balance."""
    pairs = [(a, b) for a in range(len(bins)) for b in range(a)]
    if len(pairs) <= MOST_PRODUCTS:
        return pairs
    contrast = weights * (recipients - np.average(recipients, weights=weights))
    gaps = np.zeros((len(bins), len(bins)))
    for start in range(0, len(weights), 4096):
        scores = (bins[:, start : start + 4096] - centre) * scale
        gaps += (scores * contrast[start : start + 4096]) @ scores.T
    sizes = np.abs(gaps[np.tril_indices(len(bins), -1)])
    limit = np.sort(sizes)[-MOST_PRODUCTS - 1] + 1e-9 * weights.sum()  # ties go out together
    return [pair for pair, size in zip(pairs, sizes, strict=True) if size > limit]


def _choose_steps(
    columns: RankedColumns, curved: Ints, waves: Floats, recipients: Bools, weights: Floats
) -> list[tuple[int, int]]:
    if weights.sum() <= SCORE_LIMIT**2:  # no score can pass the limit
        return []
    smooth = np.vstack([np.ones(waves.shape[1]), waves])
    wanted, steps = weights * recipients, []
    for j in curved.tolist():
        bins, filled = columns.bins[j].astype(np.intp), columns.counts[j].nonzero()[0]
        totals = [np.bincount(bins, each)[filled] for each in (weights, wanted)]
        steps += [(j, filled[cut]) for cut in _find_cuts(smooth[:, filled], *totals)]
    return steps


def _level_terms(factors: list[Ints], n: int) -> tuple[Ints, Floats]:
    if not factors:
        return np.empty((0, n), np.intp), np.empty(0)
    offsets = np.cumsum([0, *(codes.max() + 1 for codes in factors[:-1])])
    levels = np.array(factors) + offsets[:, None]
    counts = np.bincount(levels.ravel())
    kept = counts > (np.sort(counts)[-MOST_LEVELS - 1] if len(counts) > MOST_LEVELS else 0)
    place = np.where(kept, kept.cumsum() - 1, kept.sum())
    return place[levels], np.append(np.full(kept.sum(), LEVEL_SIZE), 0.0)


def _find_cuts(smooth: Floats, total: Floats, recipients: Floats) -> list[int]:
    """The bins after which a step adds most to a regression of "is a recipient" on ``smooth``.

    The share of recipients may jump along a covariate, as at an age of eligibility. Smooth terms
    cannot balance such a jump, and if the response jumps there too, bias is left.

    ``smooth`` (terms, bins) holds a constant; ``total`` and ``recipients`` are each bin's weights.
    With r the regression's residuals, s a step and M s what the regression leaves of it, the
    score is s'r / sqrt(p (1 - p) s'M s), where p is the share of recipients.
    """
    share = recipients.sum() / total.sum()
    cuts: list[int] = []
    while len(cuts) < MOST_STEPS:
        squared = _squared_scores(smooth, total, recipients) / (share * (1 - share))
        if squared.max() < SCORE_LIMIT**2:
            break
        best = np.flatnonzero(squared >= squared.max() * (1 - 1e-9))  # ties favour no direction
        cuts.extend(best.tolist())
        smooth = np.vstack([smooth, np.arange(len(total)) <= best[:, None]])
    return cuts


def _squared_scores(smooth: Floats, total: Floats, recipients: Floats) -> Floats:
    """(s'r)^2 / (s'M s + 1) for every step s. The 1 damps steps that are already spanned."""
    basis = orthonormal(smooth, total, tolerance=1e-9)
    residuals = recipients - total * (basis @ recipients @ basis)
    spanned = np.square((basis * total).cumsum(axis=1)).sum(axis=0)
    return residuals.cumsum() ** 2 / (total.cumsum() - spanned + 1)
