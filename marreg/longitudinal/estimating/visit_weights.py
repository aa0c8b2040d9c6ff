"""An estimator at one visit, as the weights that every measure asks for, with its own sums.

The estimate is a weighted sum of observed values of h and of `layers` of imputed ones. Its
influence values have three terms: the subjects' own, at fixed parameters; the mixed model's scores;
and, unless h is linear in the response, the shapes of the errors' laws.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from marreg._limits import require_memory
from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.summands import Summand
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.expectation import expectations
from marreg.estimators.shifts import Shift
from marreg.estimators.weights import SequentialWeights
from marreg.inference.imputation_error import WithImputationError
from marreg.inference.influence import Estimate, Influence, Term, TermSum, View
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.estimating.departures import Departure, departures
from marreg.longitudinal.estimating.layers import Imputer, Layer
from marreg.longitudinal.estimating.visit_estimators import VISIT_ESTIMATORS, by_stage
from marreg.longitudinal.estimating.visit_mixture import mixture_of
from marreg.longitudinal.mmrm.mixed_model import Linearised
from marreg.longitudinal.mmrm.visit_fit import UNCORRECTED


class VisitWeights(SequentialWeights):
    population: Cohort

    def __init__(self, estimator: str, cohort: Cohort, shift: Shift | None) -> None:
        super().__init__(cohort, estimator)
        self.method = VISIT_ESTIMATORS[estimator](cohort)
        rows, respondents, donors = cohort.rows, cohort.respondents, self.method.donor_weights
        # Over visits "ipw" is normalised, since its products of weights seldom add up.
        definition = ESTIMATORS["hajek" if estimator == "ipw" else estimator]
        self.definition = replace(definition, keeps_responses=donors is not None)
        self.size = self.mass = rows.totals(rows.weights, cohort.in_target)
        if definition.is_ratio and donors is not None:
            mass = respondents.totals(donors, np.ones(len(donors)))
            self.mass = np.where(mass > 0, mass, 1.0)
        self.direct = [] if donors is None else [(0, donors / respondents.per_member(self.mass))]
        self.departures = [] if estimator == "complete_case" else list(departures(cohort, shift))
        self.needs_responses = estimator != "full"
        self.informants = respondents if self.needs_responses else rows
        self.undefined = (self.informants.units < 2) & self.needs_responses
        averaged = respondents if definition.is_ratio else rows
        self.bessel = np.sqrt(rows.design.bessel(averaged.units))

    @property
    def notes(self) -> list[Note]:
        of_departures = (note for each in self.departures for note in each.notes)
        notes = [*self.method.notes, *of_departures, *super().notes]
        if self.population.rows.design.imputation_error is not None and not self._is_observed:
            notes.append(UNCORRECTED)
        return notes

    @property
    def _is_observed(self) -> bool:
        """Whether the estimate is about observed responses alone."""
        return self.estimator == "complete_case" or bool(
            self.direct and self.population.observed.all()
        )

    @property
    def inverse_df(self) -> Floats:
        """1 / df, with never more degrees of freedom than the visit's own responses give."""
        fit, of_groups = self.population.fit, super().inverse_df
        return np.maximum(
            np.zeros(len(self.mass)) if of_groups is None else of_groups, 1 / fit.df_resid
        )

    def expectation(self, h: Summand, observed: Callable[[Rows], Floats] | None) -> Estimate:
        cohort, rows = self.population, self.population.rows
        shape, nobs = (cohort.n_groups, h.width), cohort.fit.nobs
        require_memory(
            (cohort.fit.visit + 4) * nobs * h.width, "This estimate over visits", "Ask for fewer."
        )
        imputer, kappa, seen = Imputer(h, cohort), np.zeros(shape), np.empty((0, h.width))
        for _, shares in self.direct:
            assert observed is not None
            seen = observed(slice(None))
            kappa += cohort.respondents.totals(shares, seen)
        chis = [imputer.add(layer) for layer in self.method.layers(self._per_row(self.mass))]
        kappa += imputer.total
        changes = [self._changes(each, imputer) for each in self.departures]
        moves = [
            rows.totals(each.averaging.weights / self._per_row(self.size), change)
            for each, change in zip(self.departures, changes, strict=True)
        ]

        def influence() -> Influence:
            own = self._own_terms(seen, chis, kappa, list(zip(changes, moves, strict=True)))
            psi = TermSum([*own, *imputer.terms()], shape)
            return WithImputationError(psi, {}) if self._is_observed else psi

        return Estimate(
            np.where(self.undefined[:, None], np.nan, kappa + sum(moves)).ravel(),
            _Deferred(influence),
            nobs,
            imputer.error.ravel(),
            tuple(self.notes),
            inverse_df=np.repeat(self.inverse_df, h.width),
        )

    @property
    def has_imputations(self) -> bool:
        return bool(self._all_layers)

    def imputed_totals(self, h: Summand, origin: Floats | None) -> Floats | None:
        if not self._all_layers:
            return None
        imputer = Imputer(h, self.population)
        totals = np.zeros((len(self.population.subjects), h.width))
        for layer in self._all_layers:
            if origin is not None:
                layer = replace(
                    layer, forecast=layer.forecast.shifted(Linearised(-origin[layer.rows]))
                )
            totals[layer.rows] += layer.shares[:, None] * imputer.add(layer)
        return totals

    @cached_property
    def _all_layers(self) -> list[Layer]:
        moved = [layer for each in self.departures for pair in self._moved(each) for layer in pair]
        return [*self.method.layers(self._per_row(self.mass)), *moved]

    def mixture(self) -> Mixture:
        layers = self._all_layers
        shares = self.direct[0][1] if self.direct else np.zeros(len(self.population.responses))
        return mixture_of(self.population, shares, layers, lambda h: expectations(h, [self])[0])

    def _own_terms(
        self, seen: Floats, chis: list[Floats], kappa: Floats, moves: list[tuple[Floats, Floats]]
    ) -> list[Term]:
        """The subjects' own influence terms, at fixed parameters.

        `moves` has each departure's changes by row, and their means.
        """
        cohort, rows = self.population, self.population.rows
        observed = np.zeros((len(rows.subset), kappa.shape[1]))
        if self.direct:
            observed[cohort.respondents_among_rows] = seen
        scale = cohort.fit.nobs * rows.weights[:, None]
        table = self.method.values(observed, chis, rows.per_member(kappa))
        table = table * scale / self._per_row(self.mass)[:, None]
        terms = self.method.terms(table / cohort.fit.nobs)
        for departure, (changes, move) in zip(self.departures, moves, strict=True):
            own = departure.averaging.values(changes)
            own = own - cohort.in_target[:, None] * rows.per_member(move)
            table += own * scale / self._per_row(self.size)[:, None]

        def values(i: Rows, corrected: bool) -> Floats:
            return table[i] * rows.per_member(self.bessel, i)[:, None] if corrected else table[i]

        return [Term(rows.subset, values, rows.groups), *terms]

    def _per_row(self, by_group: Floats) -> Floats:
        rows = self.population.rows
        return np.broadcast_to(rows.per_member(by_group), len(rows.subset))

    def _moved(self, departure: Departure) -> Iterator[tuple[Layer, Layer]]:
        """The imputations that a departure adds, and those that it takes away."""
        cohort, model = self.population, self.population.model
        shares = departure.averaging.weights / self._per_row(self.size)
        for stage, rows in by_stage(cohort):
            forecast = model.forecast(cohort.subjects[rows], len(model.root), cohort.fit.visit)
            among = departure.rows.searchsorted(rows)
            yield (
                Layer(rows, shares[rows], forecast.shifted(departure.after.take(among)), stage),
                Layer(rows, -shares[rows], forecast.shifted(departure.before.take(among)), stage),
            )

    def _changes(self, departure: Departure, imputer: Imputer) -> Floats:
        changes = np.zeros((len(self.population.subjects), imputer.h.width))
        for after, before in self._moved(departure):
            changes[after.rows] = imputer.add(after) - imputer.add(before)
        return changes


class _Deferred:
    """Influence values that are worked out when a standard error is first asked for."""

    def __init__(self, build: Callable[[], Influence]) -> None:
        self._build = build

    @cached_property
    def _inner(self) -> Influence:
        return self._build()

    def rows(self, block: Rows, view: View) -> Floats:
        return self._inner.rows(block, view)

    def factored(self, view: View) -> None:
        return None
