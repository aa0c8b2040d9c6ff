"""The score test behind most checks: is a score uncorrelated with some directions?

statsmodels' RESET and Breusch-Pagan tests take neither survey weights nor clusters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from marreg._typing import Floats, Ints, Rows
from marreg.inference.checks.verdicts import NotApplicable, Test
from marreg.inference.influence import unit_weights

_UNITS_PER_DIRECTION = 10
_CONSTANT_SCORE = 1e-10  # rounding, in scores that are about 1 in size
_RANK_TOLERANCE = 1e-10  # relative to the largest eigenvalue

TOO_FEW = NotApplicable("There are too few observations or clusters for this test.")


@dataclass(frozen=True)
class Units:
    """The rows that a test uses, with their sampling design."""

    mass: Floats  # adds up to 1
    clusters: Ints | None  # from 0 up, with no gaps
    is_simple: bool  # neither unequal weights nor clusters

    @classmethod
    def of(cls, size: int, rows: Rows, weights: Floats | None, clusters: Ints | None) -> "Units":
        mass = (unit_weights(size) if weights is None else weights)[rows]
        codes = None if clusters is None else np.unique(clusters[rows], return_inverse=True)[1]
        is_simple = clusters is None and bool(mass.min() == mass.max())
        return cls(mass / mass.sum(), codes, is_simple)

    def reweighted(self, factor: Floats) -> "Units":
        mass = self.mass * factor
        return replace(self, mass=mass / mass.sum())

    @cached_property
    def count(self) -> int:
        """The number of independent units."""
        return len(self.mass) if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def most_directions(self) -> int:
        return self.count // _UNITS_PER_DIRECTION

    def totals(self, values: Floats) -> Floats:
        """Weighted sums within each independent unit, from (k, rows) to (k, units)."""
        weighted = values * self.mass
        if self.clusters is None:
            return weighted
        return np.array([np.bincount(self.clusters, row) for row in weighted])


def zero_mean_test(totals: Floats) -> tuple[float, int, float]:
    """Hotelling's F, its numerator's degrees of freedom and its p-value, from (k, units)."""
    units = totals.shape[1]
    roots, vectors = np.linalg.eigh(totals @ totals.T)
    kept = roots > _RANK_TOLERANCE * roots[-1]
    df = int(kept.sum())
    if df == 0:
        return 0.0, 0, 1.0
    share = float(np.sum((totals.sum(axis=1) @ vectors[:, kept]) ** 2 / roots[kept])) / units
    statistic = share / max(1 - share, np.finfo(float).eps) * (units - df) / df
    return statistic, df, float(special.fdtrc(df, units - df, statistic))


def without_skew(ratio: Floats, skewness: Floats) -> Floats:
    """Hall's transformation of a t ratio; `skewness` is that of the sum, not of its terms."""
    correction = skewness * ratio / 3
    return ratio * (1 + correction + correction * correction / 3) + skewness / 6


def level_test(direction: Floats, score: Floats, units: Units) -> Test:
    """The score test along a direction of one sign, where a skewed score skews the t ratio too."""
    test = score_test(direction[None], score, units)
    (totals,) = units.totals((direction * score)[None])
    centred = totals - totals.mean()
    std_err = np.sqrt(centred @ centred)
    if test.df == 0 or std_err == 0:
        return test
    ratio = float(without_skew(totals.sum() / std_err, np.sum((centred / std_err) ** 3)))
    pvalue = float(special.fdtrc(1, units.count - 1, ratio**2))
    return replace(test, statistic=ratio**2, pvalue=pvalue)


def score_test(directions: Floats, score: Floats, units: Units) -> Test:
    """A test that the score is uncorrelated with the orthonormal `directions`, (k, rows).

    The score's variance may differ from row to row.
    """
    totals = units.totals(directions * score)
    statistic, df, pvalue = zero_mean_test(totals)
    slopes = totals.sum(axis=1)
    explained = max(float(slopes @ slopes - np.einsum("ij,ij->", totals, totals)), 0.0)
    effect = np.sqrt(explained / (units.mass @ (score * score))) if explained else 0.0
    return Test(statistic, df, pvalue, float(effect))


def independence_test(directions: Floats, score: Floats, units: Units) -> Test:
    """The score test, for a score with the same law on every row and `directions` of mean 0.

    In a simple sample that is the regression's own F test, which rare levels do not upset.
    """
    score = score - units.mass @ score
    total = float(units.mass @ (score * score))
    if total < _CONSTANT_SCORE**2:
        return Test(0.0, len(directions), 1.0, 0.0)
    if not units.is_simple:
        return score_test(directions, score, units)
    df, df_resid = len(directions), units.count - len(directions) - 1
    slopes = directions @ (units.mass * score)
    share = float(slopes @ slopes) / total
    statistic = share / max(1 - share, np.finfo(float).eps) * df_resid / df
    effect = np.sqrt(max(share - df / units.count, 0.0))
    return Test(statistic, df, float(special.fdtrc(df, df_resid, statistic)), float(effect))
