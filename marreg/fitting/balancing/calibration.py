"""Balancing weights with a ridge correction folded in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from marreg._typing import Bools, Floats, Ints, Rows

UNMATCHED_LIMIT = 0.05


@dataclass(frozen=True)
class Covariates:
    numeric: Floats
    factors: Sequence[Ints]


@dataclass(frozen=True)
class Pattern:
    terms: Floats
    coefficients: Floats
    left_out: Floats

    def fitted(self, rows: Rows) -> Floats:
        return self.terms[rows] @ self.coefficients


@dataclass(frozen=True)
class Balanced:
    """Influence values, with s = h - chi, v the survey weights and t the target's indicator:

    v t (chi + fitted - estimate) off the donors, and on them
    v t (h - estimate) + v odds left_out; all over the mean of v t.
    """

    odds: Floats
    unmatched: float
    terms: Floats
    donors: Bools
    smoother: Floats

    def pattern(self, surprise: Floats) -> Pattern:
        given, coefficients = self.terms[self.donors], self.smoother @ surprise
        free = np.maximum(1 - (given * self.smoother.T).sum(1), 1e-8)
        return Pattern(self.terms, coefficients, (surprise - given @ coefficients) / free[:, None])


def _basis(covariates: Covariates) -> Floats:
    columns = covariates.numeric[:, np.ptp(covariates.numeric, axis=0) > 0]
    ranks = (rankdata(columns, axis=0) - 0.5) / len(columns)
    scores = ((ranks - 0.5) / ranks.std(0)).T
    waves = [2**0.5 * np.cos(k * np.pi * r) / k**1.2 for r in ranks.T for k in range(1, 6)]
    pairs = [0.35 * a * b for i, a in enumerate(scores) for b in scores[:i]]
    levels = [2.0 * (f[:, None] == np.unique(f)) for f in covariates.factors]
    linear = (columns - columns.mean(0)) / columns.std(0)
    return np.column_stack([np.ones(len(columns)), linear, *waves, *pairs, *levels])


def balance(
    covariates: Covariates, donors: Bools, target: Bools, weights: Floats | None, residuals: Floats
) -> Balanced:
    terms = _basis(covariates)
    v = np.ones(len(terms)) if weights is None else weights / weights.mean()
    given, own, rest = terms[donors], v[donors], target & ~donors
    wanted, ridge = v[rest] @ terms[rest], np.diag(np.r_[0.0, np.ones(terms.shape[1] - 1)])
    odds = np.zeros(len(given))

    def loss(g: Floats) -> float:
        return float(own @ np.exp(given @ g) - wanted @ g + 20 * g @ ridge @ g)

    if rest.any():
        g = np.r_[np.log(wanted[0] / own.sum()), np.zeros(terms.shape[1] - 1)]
        for _ in range(50):
            o = own * np.exp(given @ g)
            slope = given.T @ o - wanted + 40 * ridge @ g
            step = np.linalg.solve((given.T * o) @ given + 40 * ridge, slope)
            with np.errstate(over="ignore"):
                while not loss(g - step) <= loss(g) + 1e-9:
                    step /= 2
            g -= step
            if np.abs(step).max() < 1e-7:
                break
        odds = np.exp(given @ g)
    gram, fits = (given.T * own) @ given, []
    for penalty in (10.0, 100.0, 1000.0):
        smoother = np.linalg.solve(gram + penalty * ridge, given.T * own)
        final = odds + (wanted - (own * odds) @ given) @ smoother / own
        fits.append(Balanced(final, 0.0, terms, donors, smoother))
    return min(fits, key=lambda f: float(own @ f.pattern(residuals[:, None]).left_out[:, 0] ** 2))
