"""Which expectations are shares, and how many trials the responses behind each are worth.

Without events a standard error is about 0, and only that number says how large a share may be.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from marreg._typing import Bools, Floats, Rows
from marreg.double_sum.summands import AtMost, General, Summand
from marreg.estimators.expectation import expectations
from marreg.estimators.population import Members, Population
from marreg.estimators.weights import EstimatorWeights
from marreg.inference.influence import Estimate
from marreg.inference.share_origin import Relation, ShareOrigin
from marreg.inference.stratified_design import StratifiedUnits

_SEPARATED = 1e-6  # a group's mean variance, below which the fit has driven it to the edge
_FAR = 1e6  # ranges of the imputed responses
_FIRST_FEW = 64  # responses, which rule out nearly every h that is no indicator


def means_and_shares(
    h: Summand, estimators: Sequence[EstimatorWeights | Estimate]
) -> list[Estimate]:
    """As `expectations`, with the components of h that are 0 or 1 marked as shares."""
    usable = [each for each in estimators if isinstance(each, EstimatorWeights)]
    indicators = _Indicators(h, usable)
    return [
        _marked(estimate, each, indicators) if isinstance(each, EstimatorWeights) else estimate
        for each, estimate in zip(estimators, expectations(h, estimators), strict=True)
    ]


@dataclass(frozen=True)
class _Indicators:
    """Found once for all the estimators, and only if an interval asks."""

    h: Summand
    estimators: Sequence[EstimatorWeights]

    @cached_property
    def flags(self) -> Bools:
        return _indicators(self.h, self.estimators[0].population)


def _marked(estimate: Estimate, weights: EstimatorWeights, indicators: _Indicators) -> Estimate:
    value, definition = estimate.value, weights.definition
    # Weights of both signs can carry a share out of its range, and cutting it off adds no error.
    if definition.rearranges and np.any((value < 0) | (value > 1)):
        is_share = np.tile(indicators.flags, weights.population.n_groups)
        value = np.where(is_share, value.clip(0, 1), value)
    adds_up = definition.imputes or definition.is_ratio
    relation = Relation.NONE if adds_up else Relation.UNNORMALISED
    origin = ShareOrigin.of_shares(partial(_trials, weights, indicators), len(value), relation)
    return replace(estimate, value=value, shares=origin)


def _indicators(h: Summand, population: Population) -> Bools:
    """Which components are 0 or 1 at the responses, and on every row at the extremes of Y."""
    if isinstance(h, AtMost):
        return np.ones(h.width, dtype=bool)
    fit = population.fit
    if not isinstance(h, General):
        responses = fit.sample.case_response
        return np.array([np.all((responses == 0) | (responses == 1))])
    found = np.ones(h.width, dtype=bool)

    def try_at(rows: Rows, y: Floats) -> None:
        if found.any() and len(y):
            with np.errstate(all="ignore"):
                values = h.on(rows)(y.copy())
            found[((values != 0) & (values != 1) & np.isfinite(values)).any(axis=0)] = False

    rows, responses = population.respondents_among_rows, population.responses
    try_at(rows[:_FIRST_FEW], responses[:_FIRST_FEW])
    try_at(rows, responses)
    if not found.any():
        return found
    ends = (np.array([each.argmin(), each.argmax()]) for each in (fit.fitted, fit.residuals))
    extremes = (
        fit.sample.case_response[:1] if fit.is_perfect else fit.law.trial_responses(fit, *ends)
    )
    if fit.law.has_density:  # max(y - 100, 0) may be 0 throughout the data
        extremes = np.append(extremes, extremes + _FAR * (extremes - extremes[::-1]))
    everyone = np.arange(len(population.observed))
    for y in extremes:
        with suppress(ValueError):  # h need not be defined where it is never summed
            try_at(everyone, np.full(len(everyone), y))
    return found


def _trials(weights: EstimatorWeights, indicators: _Indicators) -> Floats:
    """Those of `ShareOrigin`, for each group and component."""
    population, is_share = weights.population, indicators.flags
    if not is_share.any():
        return np.full((2, population.n_groups * len(is_share)), np.nan)
    if weights.needs_responses:
        direct = np.sum([shares for _, shares in weights.direct], axis=0)
        trials = responses = _kish(population.respondents, direct)
    else:
        trials, rows = (
            _behind_the_model(population),
            _kish(population.rows, population.rows.weights),
        )
        responses = rows * population.fit.n_cases / population.fit.nobs
        if weights.definition.keeps_responses:
            trials = np.minimum(trials, rows)
    with np.errstate(divide="ignore"):
        sizes = np.array([trials, responses]) / (1 - _share_seen(population))
    return np.where(is_share, sizes[:, :, None], np.nan).reshape(2, -1)


def _kish(members: Members, weights: Floats) -> Floats:
    """The effective size of each group, and at least 1."""
    total, squares = (members.totals(weights, each) for each in (np.ones(len(weights)), weights))
    return np.maximum(np.divide(total**2, squares, out=np.ones(len(total)), where=squares > 0), 1)


def _behind_the_model(population: Population) -> Floats:
    """A continuous law's tail is known from all residuals, and a discrete law from its mean.

    The second is worth as many responses as would give the group's mean as precisely as theta does.
    """
    fit, rows, family = population.fit, population.rows, population.fit.method.family
    own = _kish(population.respondents, population.respondents.weights)
    if fit.is_perfect:
        return own
    if fit.law.has_density:
        return np.full(len(own), 1 / np.sum(fit.plain_masses**2))
    pairs = population.pairs
    shares = rows.shares(rows.totals(rows.weights, np.ones(len(pairs.fitted))))
    if family is None:
        variance = np.full(
            len(own), fit.plain_masses @ fit.residuals**2 * fit.n_cases / fit.df_resid
        )
    else:
        variance = rows.totals(shares, family.variance(pairs.fitted))
    slopes = rows.totals(shares, pairs.gradient) @ fit.theta.to_params
    with np.errstate(all="ignore"):
        trials = variance / np.sum((slopes @ fit.model_root.T) ** 2, axis=1)
    return np.where(variance < _SEPARATED, own, np.fmax(trials, 1))


def _share_seen(population: Population) -> Floats | float:
    """Of each group's finite population: sampled, and with a response."""
    rows, design = population.rows, population.fit.sample.design
    if not isinstance(design, StratifiedUnits):
        return 0.0
    seen = rows.subset.of(design.fraction[design.strata]) * population.observed
    return rows.means(rows.weights, seen).clip(max=1)
