"""Bounds on a mean, or on a difference of two, that assume nothing about the missing responses.

Each function takes the respondents' values of h, and returns each lower bound followed by its upper
bound. Neither uses the regression.
"""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats, Ints, Rows
from marreg.estimators.population import Members, Population
from marreg.inference.imputation_error import WithImputationError
from marreg.inference.influence import Estimate, Subset, Term, TermSum

_ROUNDING = 1e-10


def worst_case(population: Population, values: Floats, limits: Floats) -> Estimate:
    """Manski's bounds: the means with every missing value at one of its `limits`, (k, 2)."""
    rows, nobs = population.rows, population.fit.nobs
    filled = np.tile(limits.ravel(), (len(rows.subset), 1))
    filled[population.respondents_among_rows] = values.repeat(2, axis=1)
    shares = rows.shares(rows.totals(rows.weights, np.ones(len(filled))))
    means, bessel = rows.totals(shares, filled), np.sqrt(rows.design.bessel(rows.units))

    def influence(i: Rows, corrected: bool) -> Floats:
        scale = nobs * shares[i] * (rows.per_member(bessel, i) if corrected else 1.0)
        return scale[:, None] * (filled[i] - rows.per_member(means, i))

    inverse_df = None if population.codes is None else _inverse_df(rows).repeat(limits.size)
    terms = TermSum([Term(rows.subset, influence, rows.groups)], (len(means), limits.size))
    # Nothing is imputed, so a finite-population correction applies in full.
    psi = WithImputationError(terms, {})
    return Estimate(means.ravel(), psi, nobs, np.zeros(means.size), inverse_df=inverse_df)


def response_rates(population: Population) -> Floats:
    return population.rows.means(population.rows.weights, population.observed.astype(float))


@dataclass(frozen=True)
class _Arm:
    rows: Ints  # among the population's
    shares: Floats  # of the arm's weight
    observed: Floats  # Z
    values: Floats  # 0 where Z is

    @property
    def rate(self) -> float:
        return float(self.shares @ self.observed)


def trimmed(population: Population, values: Floats, treated: int, control: int) -> Estimate:
    """Lee's bounds on the difference between two groups, among those who respond in either.

    The arm with the lower response rate s holds only such units. In the other, they are at worst
    the respondents with the lowest values, up to the t at which E[Z 1(Y <= t)] reaches s. Their
    mean is

        t + E[Z min(Y - t, 0)] / s,

    which keeps just the needed number of the ties at t. Its derivative in t is 0, so the error of
    t adds nothing to the influence values. The highest values give the other bound. As in Lee's
    estimator only whole responses are trimmed, so the sample's s is rounded up.
    """
    rows, nobs = population.rows, population.fit.nobs
    by_row = np.zeros(len(rows.subset))
    by_row[population.respondents_among_rows] = values
    arms = [_arm(population, by_row, group) for group in (treated, control)]
    order = [0, 1] if arms[0].rate >= arms[1].rate else [1, 0]
    cut, whole = (arms[k] for k in order)
    rate, mean = whole.rate, whole.shares @ whole.values / whole.rate

    ends, psi = np.empty(2), np.zeros((len(by_row), 2))
    for end, sign in enumerate((1, -1)):  # the highest of Y are the lowest of -Y
        t, kept = _reached_at(sign * cut.values, cut.shares * cut.observed, rate)
        shortfall = cut.observed * np.minimum(sign * cut.values - t, 0)
        gap = cut.shares @ shortfall / kept
        ends[end] = sign * (t + gap) - mean
        psi[cut.rows, end] = cut.shares * sign * (shortfall / kept - gap)
        through_rate = sign * gap * (whole.observed - rate)
        through_mean = whole.values - whole.observed * mean
        psi[whole.rows, end] = -whole.shares * (through_rate + through_mean) / rate
    if order[0] == 1:
        ends, psi = -ends[::-1], -psi[:, ::-1]

    members = np.union1d(cut.rows, whole.rows)
    psi = nobs * psi[members]
    bessel = rows.per_member(np.sqrt(rows.design.bessel(rows.units)), members)[:, None]
    term = Term(
        Subset(nobs, rows.subset.of(np.arange(nobs))[members]),
        lambda i, corrected: psi[i] * bessel[i] if corrected else psi[i],
    )
    inverse_df = np.full(2, _inverse_df(population.respondents)[[treated, control]].max())
    return Estimate(ends, TermSum([term], (1, 2)), nobs, np.zeros(2), inverse_df=inverse_df)


def _arm(population: Population, by_row: Floats, group: int) -> _Arm:
    members = np.flatnonzero(population.rows.groups == group)
    weights, observed = population.rows.weights[members], population.observed[members]
    if not weights @ observed > 0:
        raise ValueError("An arm has no response.")
    return _Arm(members, weights / weights.sum(), observed.astype(float), by_row[members])


def _reached_at(values: Floats, masses: Floats, total: float) -> tuple[float, float]:
    """The smallest value up to which the masses add up to `total`, and that total in whole rows.

    The rows that are tied at that value count with their mean mass, so their order has no effect.
    """
    values, masses = values[masses > 0], masses[masses > 0]
    order = np.argsort(values)
    place = int(np.searchsorted(masses[order].cumsum(), total * (1 - _ROUNDING)))
    last = values[order[min(place, len(order) - 1)]]
    below, step = masses[values < last].sum(), masses[values == last].mean()
    return float(last), float(below + step * np.ceil((total * (1 - _ROUNDING) - below) / step))


def _inverse_df(members: Members) -> Floats:
    """1 / df for each group; infinite for a group of one unit, whose error cannot be measured."""
    return np.where(members.units < 2, np.inf, 1 / np.maximum(members.degrees_of_freedom, 1))
