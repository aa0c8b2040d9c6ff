"""Heteroskedastic errors with standard deviation sigma exp(gamma' z), for log means or terms z.

Given the means, gamma maximises the normal likelihood of the residuals, which is called
pseudo-likelihood because its equation, sum_j z_j (e_j^2 / sigma^2 - 1) = 0, holds whatever the
errors' law. Weighted least squares and that equation take turns until both hold.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marreg._messages import counted
from marreg._typing import Floats, Rows
from marreg.double_sum.spread import Spread

_MOST_STEPS = 100
_PILOT_CASES = 50_000
_LONGEST_STEP = 0.25  # in the root mean square of its effect on log s
_SETTLED = 1e-11  # the error that a step leaves, which is about its square
# Beyond this ratio of two standard deviations, the lighter case is lost in the rounding of a sum.
_WIDEST_RANGE = np.log(1e8)
_RANK_TOLERANCE = 1e-10

_INSTEAD = 'Describe the spread by covariates instead, as in variance="~ dose"'
_COLLAPSED = (
    "The estimated variance collapses to 0 on some complete cases, which the mean function fits "
    "exactly, as it does a level with one response or with equal ones. Merge such levels, give "
    "variance= fewer terms, or pass a known function such as variance=lambda mean: 1 + mean**2."
)
_POWER_COLLAPSED = (
    'With variance="power", the estimated variance collapses to 0 on some complete cases, because '
    f"their mean is near 0 or is fitted exactly. {_INSTEAD}, or pass a known function with a "
    "floor, such as variance=lambda mean: 1 + mean**2."
)


@dataclass(frozen=True, eq=False)
class VarianceModel:
    names: list[str]  # of gamma
    terms: Floats | None  # z without an intercept, (rows, q); None for the logarithm of the mean

    @property
    def is_power(self) -> bool:
        return self.terms is None

    def __getitem__(self, rows: Rows) -> "VarianceModel":
        return self if self.terms is None else replace(self, terms=self.terms[rows])

    def features(self, fitted: Floats) -> Floats:
        """z, which is NaN for the power of a mean that is not positive."""
        if self.terms is not None:
            return self.terms
        return np.log(np.where(fitted > 0, fitted, np.nan))[:, None]


def require_positive_means(fitted: Floats, rows: str, floor: Floats | float = 0.0) -> None:
    """Raise unless the fitted means are clearly positive. `rows` names them in the message."""
    if (too_low := ~(fitted > floor)).any():
        raise ValueError(
            'variance="power" needs means that are clearly above 0, but the fitted mean is near '
            f"or below 0 on {counted(too_low.sum(), 'row')} {rows} (down to "
            f"{fitted[too_low].min():.4g}). {_INSTEAD}, or use a mean function that stays positive."
        )


def reweighting_variances(
    model: VarianceModel, fitted: Floats, residuals: Floats, weights: Floats | None
) -> Floats:
    """The variances for the next round of weighted least squares.

    That round may yet lift a mean above 0.
    """
    if model.is_power and not fitted.min() > 0:
        if not fitted.max() > 0:
            require_positive_means(fitted, "with a response")
        fitted = np.maximum(fitted, fitted[fitted > 0].min() / 2)
    return FittedVariance(model, fitted, residuals, weights).spread.values ** 2


class FittedVariance:
    """gamma for given means of the m complete cases. Their s has the geometric mean 1."""

    def __init__(
        self, model: VarianceModel, fitted: Floats, residuals: Floats, weights: Floats | None
    ) -> None:
        self.model, self.mass = model, np.ones(len(fitted)) if weights is None else weights
        self.mass = self.mass / self.mass.sum()
        features = model.features(fitted)
        self.centre = self.mass @ features
        self._whitening = self._whitened(features - self.centre)
        # 1 and z, in orthonormal coordinates, (1 + q, m)
        self.basis = np.vstack(
            [np.ones(len(fitted)), ((features - self.centre) @ self._whitening).T]
        )
        if (gamma := _solved(self.basis[1:], self.mass * residuals**2)) is None:
            raise ValueError(_POWER_COLLAPSED if model.is_power else _COLLAPSED)
        self.params = self._whitening @ gamma
        self.spread = self.on(model, fitted)
        errors = residuals / self.spread.values
        self.sigma = float(np.sqrt(self.mass @ errors**2))
        self.errors = errors / self.sigma
        self._fitted = fitted

    def on(self, model: VarianceModel, fitted: Floats) -> Spread:
        """The spread on any rows for which `model` has the terms."""
        terms = model.features(fitted) - self.centre
        in_mean = self.params[0] / np.where(fitted > 0, fitted, np.nan) if model.is_power else None
        # Unlike a matrix product, this gives equal rows exactly equal values.
        logarithm = sum(column * gamma for column, gamma in zip(terms.T, self.params, strict=True))
        return Spread(np.exp(logarithm), in_mean, terms)

    @cached_property
    def information(self) -> Floats:
        """Minus the equation's derivative in log sigma and gamma, in the coordinates of `basis`."""
        return self.basis * (self.mass * self.errors**2) @ self.basis.T

    @property
    def scores(self) -> Floats:
        """Each case's part of the equation, (m, 1 + q)."""
        return (self.basis * (len(self.mass) * self.mass * (self.errors**2 - 1) / 2)).T

    def in_theta(self, gradient: Floats) -> Floats:
        """Minus the equation's derivative in theta, (1 + q, p), from the mean's `gradient`."""
        errors = self.errors
        slopes = self.basis * self.spread.on_mean(errors / self.sigma, errors**2)
        if self.model.is_power:  # z itself moves with the mean
            slopes[1] -= self._whitening[0, 0] * (errors**2 - 1) / 2 / self._fitted
        return np.asarray(slopes * self.mass @ gradient)

    def influence(self, scores: Floats) -> Floats:
        """The influence values of log sigma and gamma, from `scores` net of theta's error."""
        solved = scores @ np.linalg.inv(self.information)
        return np.column_stack([solved[:, 0], solved[:, 1:] @ self._whitening.T])

    def corrected_scores(self, inflation: Floats, *, clustered: bool) -> Floats:
        """The scores times theta's `inflation`, and without clusters a like factor for gamma.

        Without a case that has the share h of its level's squared residuals, log s moves by
        log(1 - h) / 2, where the influence value says -h / 2.
        """
        if not clustered:
            solved = np.linalg.inv(self.information) @ self.basis
            shares = np.einsum("kj,kj->j", self.basis, solved) * self.mass * self.errors**2
            shares = shares.clip(1e-12, 1 - 1e-6)
            inflation = inflation * -np.log1p(-shares) / shares
        return self.scores * inflation[:, None]

    @property
    def leverage(self) -> Floats:
        """Each case's leverage on gamma: 1 over the number of responses in its level."""
        return np.einsum("kj,kj->j", self.basis, self.basis) * self.mass

    def _whitened(self, centred: Floats) -> Floats:
        """The (q, q) map from the features to orthonormal ones."""
        gram = centred.T * self.mass @ centred
        lengths = np.sqrt(np.maximum(np.diag(gram), 0))
        if np.all(lengths > _RANK_TOLERANCE * (np.abs(self.centre) + self.model.is_power)):
            roots, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
            if roots[0] > _RANK_TOLERANCE:
                return vectors / np.sqrt(roots) / lengths[:, None]
        if self.model.is_power:
            raise ValueError(
                'variance="power" cannot be estimated, because all complete cases have the same '
                f"fitted mean. {_INSTEAD}, or leave variance= out."
            )
        raise ValueError(
            "Among the complete cases, the terms in variance= are collinear with each other or "
            "with the intercept, which that formula always has. Drop a term, and any '0 +'."
        )


def _solved(terms: Floats, squares: Floats) -> Floats | None:
    """Gamma by Newton's method on log sum(squares / s^2), which is convex; None if s collapses.

    On many cases it starts from the solution for a part of them.
    """
    start, stride = None, len(squares) // _PILOT_CASES
    if stride > 1:
        start = _solved(terms[:, ::stride], squares[::stride])
    # A subsample that lacks a rare level, or nearly so, gives a poor start for that level.
    is_usable = start is not None and np.ptp(start @ terms) < _WIDEST_RANGE / 2
    gamma = start if start is not None and is_usable else np.zeros(len(terms))
    log_spread = gamma @ terms
    for _ in range(_MOST_STEPS):
        tilted = squares * np.exp(-2 * log_spread)
        if not tilted.sum() > 0 or np.ptp(log_spread) > _WIDEST_RANGE:
            break
        tilted /= tilted.sum()
        mean = terms @ tilted
        curvature = terms * tilted @ terms.T - np.outer(mean, mean)
        step = np.linalg.solve(curvature + _RANK_TOLERANCE * np.eye(len(mean)), mean / 2)
        move = step @ terms
        size = float(np.sqrt(np.abs(tilted) @ move**2))
        # Steps are kept so short that the curvature changes too little for them to overshoot.
        excess = max(1.0, size / _LONGEST_STEP, float(np.abs(move).max()))
        gamma, log_spread = gamma + step / excess, log_spread + move / excess
        if size**2 <= _SETTLED and excess == 1:
            return gamma
    return None
