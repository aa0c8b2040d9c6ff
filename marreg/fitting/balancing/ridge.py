"""The ridge regression on the basis, among the donors, of what the model misses.

Its coefficients are (B'WB + P)^-1 B'W s. W holds the survey weights times the odds, so the fit is
closest where the recipients are, and B'WB is the Hessian that the odds already needed. P is
diagonal: 0 for the constant, and penalty / size^2 for the other terms. It is chosen once, from
the model's residuals, and then serves every s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Floats, Ints
from marreg.fitting.balancing.term_blocks import TermBlocks
from marreg.inference.influence import group_totals

# The floor keeps the weights steady when the model has almost no noise. The ceiling keeps some
# correction for other functions of the response, when the response itself shows no pattern.
PENALTIES = np.geomspace(1, 1000, 13)
# One penalty for all would shrink a few real terms as hard as the many null ones. So a term whose
# score z passes CLEAR_SCORE gets (z / CLEAR_SCORE)^2 times its prior size, up to MOST_GROWTH.
CLEAR_SCORE, MOST_GROWTH = 2.5, 8.0
# Residuals scaled to at most 1 that vary less than this are constant but for rounding.
NO_VARIATION = 1e-20


@dataclass(frozen=True)
class RidgeSmoother:
    donors: TermBlocks
    weights: Floats  # (donors,), the diagonal of W
    inverse: Floats  # (B'WB + P)^-1

    def coefficients(self, values: Floats) -> Floats:
        return self.inverse @ self.donors.totals(self.weights[:, None] * values)

    def left_out(self, values: Floats, coefficients: Floats) -> Floats:
        """Each donor's residual from the fit without it: residual / (1 - leverage)."""
        residuals = self.donors.times(coefficients)
        np.subtract(values, residuals, out=residuals)
        return _left_out(values, residuals, self._leverage)

    def cluster_pulls(
        self, values: Floats, coefficients: Floats, clusters: Ints, count: int
    ) -> Floats:
        """Each cluster's effect on its own fit, beyond that of its donors one by one.

        A cluster counts as one row, with the weighted means of its donors' terms and values. That
        is exact where the covariates are those of the cluster.
        """
        weights = self.weights
        mass = np.bincount(clusters, weights, count)
        shares = weights / mass[clusters]
        leverage = mass * self.donors.quadratic_of_sums(self.inverse, shares, clusters, count)
        means, fits, singly = (
            group_totals(shares, each, clusters, count)
            for each in (
                values,
                self.donors.times(coefficients),
                self.left_out(values, coefficients),
            )
        )
        return _left_out(means, means - fits, leverage) - singly

    def correction(self, gap: Floats) -> Floats:
        """The donors' weights a for which a's = gap' coefficients(s), whatever s is."""
        return self.weights * self.donors.times(self.inverse @ gap)

    @cached_property
    def _leverage(self) -> Floats:
        return self.weights * np.concatenate([b.quadratic(self.inverse) for b in self.donors])


def _left_out(values: Floats, residuals: Floats, leverage: Floats) -> Floats:
    alone = leverage > 1 - 1e-9  # no other donor to fit from, so no correction
    residuals /= np.where(alone, 1, 1 - leverage)[:, None]
    residuals[alone] = values[alone]
    return residuals


def fit_ridge(
    donors: TermBlocks, weights: Floats, gram: Floats, residuals: Floats
) -> RidgeSmoother:
    """The smoother whose penalty suits the model's residuals. ``gram`` is B' diag(weights) B."""
    unit = weights.sum() / (weights @ weights)  # so that they sum to the effective sample size
    weights, gram = unit * weights, unit * gram
    size, means = gram[0, 0], gram[0] / gram[0, 0]
    covariance = (gram - size * np.outer(means, means))[1:, 1:]
    centred = residuals / (np.abs(residuals).max() or 1)
    centred -= weights @ centred / size
    squares = float(weights @ centred**2)
    totals, noise = _totals_and_variances(donors, weights * centred, means)
    squared_scores = totals[1:] ** 2 / (noise[1:] + NO_VARIATION)
    sizes = (squared_scores / CLEAR_SCORE**2).clip(1, MOST_GROWTH)
    # The likelihood takes W for precisions, so one huge residual would be mistaken for a pattern.
    assumed = squares / size * covariance.trace()
    design_effect = max(noise[1:].sum() / max(assumed, NO_VARIATION), 1)
    variances, axes = np.linalg.eigh(covariance * np.outer(sizes, sizes))
    axes *= sizes[:, None]
    components = np.vstack([-means[1:] @ axes, axes])  # B @ components is centred and orthogonal
    projections = totals @ components / np.sqrt(design_effect)
    penalty = choose_penalty(variances, projections, squares, size)
    inverse = (components / (variances + penalty)) @ components.T
    inverse[0, 0] += 1 / size
    return RidgeSmoother(donors, weights, inverse)


def _totals_and_variances(
    donors: TermBlocks, values: Floats, means: Floats
) -> tuple[Floats, Floats]:
    """Each term's sum of b values, and its sandwich variance, the sum of (b - mean)^2 values^2."""
    totals, first, second = np.zeros((3, len(means)))
    for block in donors:
        part = values[block.rows]
        totals += block.totals(part)
        first += block.totals(part**2)
        second += block.squared_totals(part**2)
    return totals, (second - 2 * means * first + means**2 * first[0]).clip(0) + 1e-9 * first[0]


def choose_penalty(variances: Floats, projections: Floats, squares: float, size: float) -> float:
    """The mean of log(penalty) over PENALTIES, each weighted by its restricted likelihood L.

    -2 log L = (size - 1) log(squares - sum of projections^2 / (variances + penalty))
               + sum of log(1 + variances / penalty).

    A mean moves smoothly with the data, where the best of a grid would jump.
    """
    if squares < NO_VARIATION:
        return float(PENALTIES[-1])
    unexplained = squares - projections**2 @ (1 / (variances[:, None] + PENALTIES))
    deviance = (size - 1) * np.log(unexplained)
    deviance += np.log1p(variances[:, None] / PENALTIES).sum(axis=0)
    likelihood = np.exp((deviance.min() - deviance) / 2)
    return float(np.exp(likelihood @ np.log(PENALTIES) / likelihood.sum()))
