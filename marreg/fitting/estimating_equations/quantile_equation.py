"""Quantile regression where a row's left side is partly single values and partly a distribution.

The equation is  sum_j w_j x_j (tau - 1{t_j <= x_j'beta}) + sum_i A_i x_i (tau - F_i(x_i'beta)) = 0.
Its first part is a linear programme. Its second is nearly smooth, and its weights A_i may have
either sign. So each round replaces the second part by its tangent, and solves the rest exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints
from marreg.exceptions import ConvergenceWarning, InferenceWarning
from marreg.fitting.estimating_equations.interior_point import minimise_check_loss
from marreg.fitting.estimating_equations.mean_equation import solve_mean
from marreg.fitting.estimating_equations.regressors import Regressors, Root

# From an index, (rows,), and K offsets to A_i F_i(index_i + offset), (rows, K).
WeightBelow: TypeAlias = Callable[[Floats, Floats], Floats]

_MOST_ROUNDS = 50
_SETTLED = 0.02  # a round's change, in standard errors of a single quantile
_FIRST_DAMPING = 0.05  # of the usual curvature, which is added to the tangent's
_LEAST_DENSITY = 1e-3  # of the usual one, so that an empty window gives a finite standard error
_ON_THE_PLANE = 1e-7  # a residual, relative to the mean absolute one
# In half-widths of the density's window. The inner pair keeps ties from deciding a share.
_OFFSETS = np.array([-1.0, -0.01, 0.01, 1.0])
_NOT_CONVERGED = Note(
    "The quantile regression did not converge. Use fewer terms, or a level nearer the median.",
    ConvergenceWarning,
)
_HEAPED = Note(
    "The fitted quantile passes through a heap of equal values (ties), where the standard errors "
    "of a quantile regression mean little. Regress a share instead, as in I(y <= 3) ~ x.",
    InferenceWarning,
)
_FAR_TAIL = Note(
    "Fewer responses lie beyond this quantile than the regression has coefficients, so its "
    "estimates and standard errors are rough. Use fewer terms, or a level nearer the median.",
    InferenceWarning,
)


@dataclass(frozen=True)
class RowValues:
    """Values of the left side, each on one of the rows and with a weight. Rows may repeat."""

    rows: Ints
    values: Floats
    weights: Floats

    def take(self, chosen: Bools) -> "RowValues":
        return RowValues(self.rows[chosen], self.values[chosen], self.weights[chosen])

    def by_row(self, factors: Floats | float, size: int) -> Floats:
        """Each row's sum of weights times `factors`."""
        return np.bincount(self.rows, self.weights * factors, size).astype(np.float64)

    def residuals(self, index: Floats) -> Floats:
        return self.values - index[self.rows]


@dataclass(frozen=True)
class _Window:
    """The residuals around 0 from which their density there is estimated."""

    reach: float  # its half-width
    share: float  # of the responses in it
    rounding: float  # up to which a residual is 0
    cases: float  # the effective number of responses

    @classmethod
    def of(cls, residuals: Floats, weights: Floats, level: float, size: float) -> "_Window":
        """The window for these residuals.

        At the median its width is Hall and Sheather's. `size` is the magnitude of the left side.
        """
        cases = weights.sum() ** 2 / (weights @ weights)
        spread = min(2.4 * cases ** (-1 / 3), 1.0) * np.array([-1, 1])
        levels = special.ndtr(special.ndtri(level) + spread)
        rounding = _ON_THE_PLANE * np.abs(residuals).mean() + 1e-13 * (size or 1.0)
        free = np.flatnonzero(np.abs(residuals) > rounding)  # the fit passes through the others
        reach = 1000 * rounding
        if len(free):
            free = free[np.argsort(residuals[free])]
            below = (np.cumsum(weights[free]) - weights[free] / 2) / weights[free].sum()
            ends = np.interp(levels, below, residuals[free])
            reach = max(np.ptp(ends) / 2, np.abs(residuals[free]).min()) + 4 * rounding
        return cls(float(reach), float(np.ptp(levels)), float(rounding), float(cases))

    @property
    def density(self) -> float:
        return self.share / (2 * self.reach)

    def ties(self, residuals: Floats) -> Bools:
        return np.abs(residuals) <= self.rounding

    def kernel(self, residuals: Floats, rank: int) -> Floats:
        """Powell's uniform kernel at each residual.

        The fit passes through `rank` points; if more residuals than that are tied at 0, each counts
        for less.
        """
        ties = self.ties(residuals)
        of_ties = max(rank / max(ties.sum(), rank, 1), self.share)
        return np.where(ties, of_ties, np.abs(residuals) <= self.reach) / (2 * self.reach)


def solve_quantile(
    regressors: Regressors,
    level: float,
    weights: Floats,
    observed: RowValues,
    kept: RowValues,
    imputed: WeightBelow | None,
) -> Root:
    """The coefficients of the `level` quantile of the left side.

    `weights` are the rows' in all, of which `kept` holds the single values and `imputed` the rest.
    The `observed` values, with any positive weights, give the start and the density's window.
    """
    matrix, size = regressors.matrix, len(regressors)
    points, negative = kept.take(kept.weights > 0), kept.take(kept.weights < 0)
    is_plain = imputed is None and not len(negative.rows)
    observed = points if is_plain else observed.take(observed.weights > 0)
    u = _plain_quantile(regressors, observed, level)
    index, largest = matrix @ u, np.abs(observed.values).max()
    window = _Window.of(observed.residuals(index), observed.weights, level, largest)
    metric, density = regressors.gram(weights), np.zeros(size)
    on_points, remainder = regressors.take(points.rows), weights - points.by_row(1.0, size)
    tolerance = _SETTLED**2 * level * (1 - level) / window.cases / window.density**2
    damping, previous, converged = _FIRST_DAMPING, np.zeros(len(u)), is_plain
    for _ in range(0 if is_plain else _MOST_ROUNDS):
        offsets, gaps = window.reach * _OFFSETS, negative.residuals(index)
        below = np.column_stack([negative.by_row(gaps <= each, size) for each in offsets])
        below += 0.0 if imputed is None else imputed(index, offsets)
        density = (below[:, 3] - below[:, 0]) / (2 * window.reach)
        score = (level * remainder - (below[:, 1] + below[:, 2]) / 2) @ matrix
        curvature = _at_least(regressors.gram(density), 0.0) + damping * window.density * metric
        step = minimise_check_loss(
            on_points, points.residuals(index), points.weights, level, score, curvature
        )
        u, index = u + step, index + matrix @ step
        if converged := bool(step @ metric @ step < tolerance):
            break
        # Where the second part has steps too, the rounds would swing to and fro across one.
        if step @ metric @ previous < -0.25 * (previous @ metric @ previous):
            damping *= 4
        previous = step

    residuals = points.residuals(index)
    plain_inverse, lost = regressors.inverted(metric, weights.sum())
    rank, ties = int(np.linalg.matrix_rank(plain_inverse)), window.ties(residuals).sum()
    of_points = points.by_row(window.kernel(residuals, rank), size)
    of_points += _LEAST_DENSITY * window.density * weights
    inverse = _inverse_density(regressors, of_points, density, window.density * weights.sum())
    doubts = {
        _NOT_CONVERGED: not converged,
        _HEAPED: ties > rank + 2 + np.sqrt(len(residuals)),
        _FAR_TAIL: len(observed.rows) * min(level, 1 - level) < rank,
    }
    notes = [note for note, holds in doubts.items() if holds]
    centre, hat = np.full(size, level), (weights, plain_inverse)
    return Root(regressors, u, index + window.rounding, centre, -1.0, inverse, lost, hat, notes)


def _plain_quantile(regressors: Regressors, points: RowValues, level: float) -> Floats:
    """An ordinary quantile regression.

    It starts from least squares, so that a large mean costs no digits.
    """
    own = regressors.take(points.rows)
    start = solve_mean(own, points.weights, points.weights * points.values, None)
    step = minimise_check_loss(own, points.values - start.index, points.weights, level)
    return start.coordinates + step


def _inverse_density(
    regressors: Regressors, positive: Floats, signed: Floats, usual: float
) -> Floats:
    """The inverse of sum_i (positive_i + signed_i) q_i q_i'.

    Negative weights take away at most half on average. Chance may not take over three quarters.
    """
    values, axes = np.linalg.eigh(regressors.gram(positive + np.maximum(signed, 0)))
    known = values > 1e-12 * usual
    whitener = axes[:, known] / np.sqrt(values[known])
    left = _at_least(whitener.T @ regressors.gram(positive + signed) @ whitener, 0.25)
    return whitener @ np.linalg.inv(left) @ whitener.T


def _at_least(matrix: Floats, floor: float) -> Floats:
    """The symmetric matrix with its eigenvalues raised to `floor`."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, floor)) @ axes.T
