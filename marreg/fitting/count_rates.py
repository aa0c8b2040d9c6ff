"""Counts whose rates differ among rows with the same covariates, and how such a count is shifted.

A count is Poisson given its row's own rate, and a shift multiplies that rate by a ratio. Below 1,
each observed event is kept with that probability, which is right however the rates vary. Above 1,
events are added at (ratio - 1) times the rate, which must then be inferred from the observed count.
For that the rates are taken to be 0 in a share of the rows and gamma in the others, so that the
counts are zero-inflated negative binomial.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from marreg._typing import Floats
from marreg.fitting.fit import Fit, per_fit
from marreg.inference.checks.verdicts import FAILING_LEVEL
from marreg.inference.influence import Estimate, Term, TermSum

# Of the gamma's variance over its squared mean, and of the share of rates that are 0.
_BOUNDS = np.array([[1e-4, 100.0], [0.0, 0.99]])
_STEP = 1e-3  # of difference quotients, relative


@dataclass(frozen=True)
class CountRates:
    """The parameters of the rates' distribution, by maximum likelihood given the fitted means."""

    params: Floats  # (2,)
    influence: Floats  # (complete cases, 2), at a known theta
    gradient: Floats  # in theta, (2, p)

    @property
    def vary(self) -> bool:
        return bool(np.any(self.params > _BOUNDS[:, 0]))


@per_fit
def count_rates(fit: Fit) -> CountRates:
    y, mean, masses = fit.sample.case_response, fit.case_fitted.clip(1e-300), fit.plain_masses
    by_moments = masses @ (fit.residuals**2 - y) / (masses @ mean**2)
    params = optimize.minimize(
        lambda params: -masses @ _log_likelihood(y, mean, params),
        np.clip([by_moments, 0.05], *_BOUNDS.T),
        method="L-BFGS-B",
        jac=lambda params: -masses @ _scores(y, mean, params),
        bounds=_BOUNDS,
        options={"ftol": 1e-13, "gtol": 1e-8},
    ).x
    hessian = np.tensordot(masses, slopes_in(partial(_scores, y, mean), params), 1)
    free = np.flatnonzero((params > _BOUNDS[:, 0]) & (params < _BOUNDS[:, 1]))
    inverse = np.zeros((2, 2))
    inverse[np.ix_(free, free)] = -np.linalg.pinv(hessian[np.ix_(free, free)])
    in_mean = slope_in_mean(lambda moved: _scores(y, moved, params), mean)
    return CountRates(
        params,
        fit.nobs * masses[:, None] * _scores(y, mean, params) @ inverse,
        inverse @ ((in_mean.T * masses) @ fit.case_gradient),
    )


@per_fit
def lacks_zeros(fit: Fit) -> bool:
    """Whether the counts have fewer zeros than gamma rates give, by a one-sided score test."""
    y, masses = fit.sample.case_response, fit.plain_masses
    of_dispersion, of_inflation = _scores(
        y, fit.case_fitted.clip(1e-300), count_rates(fit).params
    ).T
    # The part of the score that fitting the dispersion and the mean absorbs does not vary.
    absorbed = np.column_stack([of_dispersion, fit.residuals])
    weighted = absorbed.T * masses
    slopes = np.linalg.pinv(weighted @ absorbed) @ (weighted @ of_inflation)
    score = masses @ of_inflation
    influence = (fit.nobs * masses * (of_inflation - absorbed @ slopes - score))[:, None]
    term = Term(fit.sample.cases, lambda rows, corrected: influence[rows])
    estimate = Estimate(np.array([score]), TermSum([term], (1, 1)), fit.nobs, np.zeros(1))
    return bool(score < special.ndtri(FAILING_LEVEL) * fit.covariance.variances(estimate)[0] ** 0.5)


def slopes_in(function: Callable[[Floats], Floats], params: Floats) -> Floats:
    """The derivatives in the two parameters, along a new last axis."""
    sizes = _STEP * np.array([params[0] + 0.02, 0.1])
    rises = [function(params + step) - function(params - step) for step in np.diag(sizes)]
    return np.stack(rises, axis=-1) / (2 * sizes)


def slope_in_mean(function: Callable[[Floats], Floats], mean: Floats) -> Floats:
    """The derivative in the mean of a function that gives each row k values."""
    step = _STEP * mean
    return (function(mean + step) - function(mean - step)) / (2 * step[:, None])


def _scores(y: Floats, mean: Floats, params: Floats) -> Floats:
    return slopes_in(partial(_log_likelihood, y, mean), params)


def _log_likelihood(y: Floats, mean: Floats, params: Floats) -> Floats:
    dispersion, inflation = params
    logs = np.log1p(-inflation) + _log_negative_binomial(y, 1 / dispersion, mean / (1 - inflation))
    # A difference quotient steps just below an inflation of 0.
    return np.where(y == 0, np.log(np.maximum(inflation + np.exp(logs), 1e-300)), logs)


def _log_negative_binomial(k: Floats, size: Floats | float, mean: Floats) -> Floats:
    choices = special.gammaln(k + size) - special.gammaln(size) - special.gammaln(k + 1)
    return choices + special.xlogy(k, mean / (size + mean)) - size * np.log1p(mean / size)


@dataclass(frozen=True)
class ThinnedCounts:
    """The law of counts y after their rates were multiplied by a `ratio` below 1; both (b,)."""

    y: Floats
    ratio: Floats

    def range(self, reach: float) -> tuple[Floats, Floats]:
        """The lowest and highest count within so many standard deviations, and a skewed tail."""
        centre = self.ratio * self.y
        spread = reach * np.sqrt(centre * (1 - self.ratio)) + reach**2 / 5
        return np.floor(centre - spread).clip(0), np.minimum(np.ceil(centre + spread), self.y)

    def masses(self, counts: Floats) -> Floats:
        """The probabilities of `counts`, (points, b), which lie within the range."""
        lost = self.y - counts
        choices = (
            special.gammaln(self.y + 1) - special.gammaln(counts + 1) - special.gammaln(lost + 1)
        )
        return np.exp(
            choices + special.xlogy(counts, self.ratio) + special.xlog1py(lost, -self.ratio)
        )


@dataclass(frozen=True)
class RaisedCounts:
    """The law of counts y after their rates were multiplied by a `ratio` above 1."""

    y: Floats
    ratio: Floats
    mean: Floats
    params: Floats

    def range(self, reach: float) -> tuple[Floats, Floats]:
        size, added = self._added()
        scale = 1 + added / size  # of the geometric tail
        spread = reach * np.sqrt(added * scale)
        return (
            self.y + np.floor(added - spread).clip(0),
            self.y + np.ceil(added + spread + reach**2 / 3 * scale),
        )

    def masses(self, counts: Floats) -> Floats:
        zero = np.exp(_log_likelihood(np.zeros(len(self.y)), self.mean, self.params))
        never = np.where(self.y == 0, self.params[1] / zero, 0.0)  # P(rate = 0 | y)
        masses = np.exp(_log_negative_binomial(counts - self.y, *self._added()))
        return (1 - never) * masses + never * (counts == 0)

    def _added(self) -> tuple[Floats, Floats]:
        """The size and mean of the added events' negative binomial law, where the rate is not 0."""
        dispersion, inflation = self.params
        prior = self.mean / (1 - inflation)
        posterior = prior * (1 + dispersion * self.y) / (1 + dispersion * prior)
        return self.y + 1 / dispersion, (self.ratio - 1) * posterior
