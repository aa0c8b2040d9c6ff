"""The functions of the covariates that are balanced.

A constant; each covariate, standardised; the waves sqrt(2) cos(k pi r) / k^DECAY of its rank r;
products of two standardised ranks; steps where the share of recipients jumps; and the levels of
the factors. Each term's scale is its prior size, so that one ridge penalty serves them all.
"""

from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.fitting.balancing.ranked_columns import Bins, RankedColumns
from marreg.fitting.balancing.steps import SCORE_LIMIT, find_cuts

DECAY = 1.2
MOST_WAVES = 8
PRODUCT_SIZE = 0.35
FULL_PRODUCTS = 15
MOST_PRODUCTS = 60
STEP_SIZE = 4.0
LEVEL_SIZE = 2.0
MOST_LEVELS = 1500
WAVE_COLUMNS = 6
WAVE_POWER = 0.0


@dataclass(frozen=True)
class Basis:
    """What it takes to build the terms on any rows. They are never all held at once."""

    linear: Floats  # (p, n)
    bins: Bins  # (q, n)
    centre: Floats  # (q, 1); (bins - centre) * scale is the standardised rank
    scale: Floats  # (q, 1)
    cosine: Floats  # (bins,), cos(pi r)
    curved: Ints  # the rows of bins with more than two values
    wave_sizes: Floats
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
        waves = len(self.curved) * len(self.wave_sizes)
        return 1 + len(self.linear) + waves + len(self.pairs) + len(self.steps)

    def on(self, rows: Rows) -> "Basis":
        linear, bins, levels = (
            part[:, rows] if isinstance(rows, slice) else part.take(rows, axis=1)
            for part in (self.linear, self.bins, self.levels)
        )
        return replace(self, linear=linear, bins=bins, levels=levels)

    def dense_terms(self, rows: slice) -> Floats:
        """(n_dense, rows): all the terms but the levels. The constant comes first."""
        bins = self.bins[:, rows]
        terms = np.empty((self.n_dense, bins.shape[1]))
        terms[0] = 1
        at = 1 + len(self.linear)
        terms[1:at] = self.linear[:, rows]
        cosine = self.cosine.take(bins[self.curved])
        twice, before, wave = 2 * cosine, 1.0, cosine
        for k, size in enumerate(self.wave_sizes):
            if k:  # cos (k + 1) t = 2 cos t cos k t - cos (k - 1) t
                before, wave = wave, twice * wave - before
            np.multiply(wave, size, out=terms[at : at + len(wave)])
            at += len(wave)
        scores = (bins - self.centre) * (self.scale * self.product_size**0.5)
        for term, (a, b) in zip(terms[at:], self.pairs, strict=False):
            np.multiply(scores[a], scores[b], out=term)
        for term, (j, cut) in zip(terms[at + len(self.pairs) :], self.steps, strict=True):
            term[:] = STEP_SIZE * ((bins[j] > cut) - 0.5)
        return terms


def build_basis(columns: RankedColumns, recipients: Bools, weights: Floats) -> Basis:
    n, places = len(weights), np.arange(len(columns.ranks))
    centre = (columns.counts @ places / n)[:, None]
    scale = (columns.counts * (places - centre) ** 2 / n).sum(axis=1, keepdims=True) ** -0.5
    curved = np.flatnonzero((columns.counts > 0).sum(axis=1) > 2)
    orders = np.arange(1, min(round(n**0.25), MOST_WAVES) + 1)
    pairs = _choose_pairs(columns.bins, centre, scale, recipients, weights)
    q = len(columns.bins)
    return Basis(
        columns.linear,
        columns.bins,
        centre,
        scale,
        np.cos(np.pi * columns.ranks),
        curved,
        np.sqrt(2) / orders**DECAY * min(1, WAVE_COLUMNS / max(len(curved), 1)) ** WAVE_POWER,
        pairs,
        PRODUCT_SIZE * min(1, FULL_PRODUCTS / max(q * (q - 1) / 2, 1)) ** 0.5,
        _choose_steps(columns, curved, len(orders), recipients, weights),
        *_level_terms(columns.factors, n),
    )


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
    columns: RankedColumns, curved: Ints, n_waves: int, recipients: Bools, weights: Floats
) -> list[tuple[int, int]]:
    if weights.sum() <= SCORE_LIMIT**2 or not recipients.any():  # no score can pass the limit
        return []
    smooth = np.cos(np.pi * np.arange(n_waves + 1)[:, None] * columns.ranks)
    wanted, steps = weights * recipients, []
    for j in curved.tolist():
        bins, filled = columns.bins[j].astype(np.intp), columns.counts[j].nonzero()[0]
        totals = [np.bincount(bins, each)[filled] for each in (weights, wanted)]
        steps += [(j, filled[cut]) for cut in find_cuts(smooth[:, filled], *totals)]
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
