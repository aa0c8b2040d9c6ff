"""Which expectations count events, and how many trials the responses behind each are worth.

Those are shares, and means of a Poisson response. Without events a standard error is about 0, and
only the number of trials says how large the estimate may be.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Bools, Floats, Rows
from marreg.double_sum.summands import AtMost, General, Summand
from marreg.estimators.population import Members, Population
from marreg.estimators.weights import EstimatorWeights
from marreg.fitting.families import Poisson
from marreg.inference.share_origin import EventBasis, Relation
from marreg.inference.stratified_design import StratifiedUnits

_SEPARATED = 1e-6  # a group's mean variance, below which the fit has driven it to the edge
_FAR = 1e6  # ranges of the imputed responses
_FIRST_FEW = 64  # responses, which rule out nearly every h that counts no events


@dataclass(frozen=True)
class Events:
    """The events that h counts. They are found once for all estimators, and only when needed."""

    h: Summand
    population: Population

    def in_range(self, values: Floats) -> Floats:
        """The values, with shares clipped to 0 and 1 and counts to 0.

        Weights of both signs can overshoot, and clipping adds no error.
        """
        is_share, is_count = np.tile(self._kinds, self.population.n_groups)
        return values.clip(np.where(is_share | is_count, 0, -np.inf), np.where(is_share, 1, np.inf))

    def basis(self, weights: EstimatorWeights) -> EventBasis:
        """The effective numbers of trials and responses, for each group and component."""
        is_share, is_count = np.tile(self._kinds, weights.population.n_groups)
        if not (has_events := is_share | is_count).any():
            return EventBasis.without_trials(len(is_share))
        trials, responses = np.where(has_events, _trials(weights).repeat(self.h.width, 1), np.nan)
        adds_up = weights.definition.imputes or weights.definition.is_ratio
        of_shares = Relation.NONE if adds_up else Relation.UNNORMALISED
        return EventBasis(trials, responses, np.where(is_count, Relation.MEAN_COUNT, of_shares))

    @cached_property
    def _kinds(self) -> Bools:
        """(2, k): which components are always 0 or 1, and which are the Poisson response itself.

        A function is tried at the responses, and on every row at the extremes of Y.
        """
        h, population, fit = self.h, self.population, self.population.fit
        if isinstance(h, AtMost):
            return np.tile([[True], [False]], h.width)
        is_poisson, cases = isinstance(fit.method.family, Poisson), fit.sample.case_response
        if not isinstance(h, General):
            return np.array([[not is_poisson and np.isin(cases, (0, 1)).all()], [is_poisson]])
        found = np.tile([[True], [is_poisson]], h.width)

        def try_at(rows: Rows, y: Floats) -> None:
            if found.any() and len(y):
                with np.errstate(all="ignore"):
                    values = h.on(rows)(y.copy())
                differs = np.array([(values != 0) & (values != 1), values != y[:, None]])
                found[(differs & np.isfinite(values)).any(axis=1)] = False

        rows, responses = population.respondents_among_rows, population.responses
        try_at(rows[:_FIRST_FEW], responses[:_FIRST_FEW])
        try_at(rows, responses)
        if not found.any():
            return found
        ends = (np.array([each.argmin(), each.argmax()]) for each in (fit.fitted, fit.errors))
        extremes = cases[:1] if fit.is_perfect else fit.law.trial_responses(fit, *ends)
        if fit.law.has_density:  # max(y - 100, 0) may be 0 throughout the data
            extremes = np.append(extremes, extremes + _FAR * (extremes - extremes[::-1]))
        elif is_poisson:  # rare counts may all be 0 or 1
            extremes = np.append(extremes, cases.max() + 2)
        everyone = np.arange(len(population.observed))
        for y in extremes:
            with suppress(ValueError):  # h need not be defined where it is never summed
                try_at(everyone, np.full(len(everyone), y))
        return found


def _trials(weights: EstimatorWeights) -> Floats:
    """The trials and the responses of `EventBasis` in each group, (2, G)."""
    population = weights.population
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
        return np.array([trials, responses]) / (1 - _share_seen(population))


def _kish(members: Members, weights: Floats) -> Floats:
    """Kish's effective sample size of each group, and at least 1."""
    total, squares = (members.totals(weights, each) for each in (np.ones(len(weights)), weights))
    return np.maximum(np.divide(total**2, squares, out=np.ones(len(total)), where=squares > 0), 1)


def _behind_the_model(population: Population) -> Floats:
    """The effective number of responses behind an estimate that rests on the model.

    A continuous law's tail is known from all residuals. A discrete law is known from its mean, so
    it is worth as many responses as would give the group's mean as precisely as theta does.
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
    """The share of each group's finite population that was sampled and has a response."""
    rows, design = population.rows, population.fit.sample.design
    if not isinstance(design, StratifiedUnits):
        return 0.0
    seen = rows.subset.of(design.fraction[design.strata]) * population.observed
    return rows.means(rows.weights, seen).clip(max=1)
