"""How a quantity is computed, kept apart from the estimator and the rows that it is computed with.

The comparison table follows a recipe with every estimator, the bootstrap on other rows, and the
sensitivity analysis with shifted responses.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.estimators.adaptive import adapt, threshold
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.few_responses import limited_by_cells
from marreg.estimators.population import Population
from marreg.estimators.shifts import Shift
from marreg.estimators.weights import (
    EstimatorWeights,
    applies_to,
    noting_equal_responses,
    weights_or_reason,
)
from marreg.fitting.fit import Fit
from marreg.inference.influence import Estimate
from marreg.inference.model_covariance import stacked_keeping_models
from marreg.inference.sampling_design import Resample
from marreg.inputs.data.table import Table
from marreg.inputs.specification.model_spec import Specification
from marreg.quantities.replication import with_replicates

OWN = "own"  # stands for whichever estimator each part of a quantity was asked for


@dataclass(frozen=True, eq=False)
class Scenario:
    resample: Resample | None = None
    shift: Callable[["Leaf"], Shift] | None = None  # of the missing responses
    refits_replicates: bool = True  # if not, replicate weights act through the influence values
    _refits: dict[Fit, Fit] = field(default_factory=dict)

    def fit(self, original: Fit) -> Fit:
        if self.resample is not None and original not in self._refits:
            self._refits[original] = original.refitted(self.resample)
        return self._refits.get(original, original)

    def has_replicates(self, fit: Fit) -> bool:
        """Whether estimates are made again under each set of replicate weights."""
        return self.refits_replicates and fit.replicate_thetas is not None


AS_OBSERVED = Scenario()
FOR_CHECKS = Scenario(refits_replicates=False)


@dataclass(frozen=True)
class Context:
    """What a measure is computed on."""

    population: Population
    estimators: Sequence[str]
    shift: Shift | None
    exact: bool  # whether the plain double sum was asked for
    scenario: Scenario = AS_OBSERVED

    def replicated(self, measure: "Measure") -> list[Estimate]:
        """The measure, with its replicates where the design has any and it brings none itself."""
        return self.with_replicates(measure(self), measure)

    def with_replicates(self, estimates: list[Estimate], measure: "Measure") -> list[Estimate]:
        """The `estimates` that the measure has already given, with their replicates added."""
        if not self.scenario.has_replicates(self.population.fit):
            return estimates

        def under(fit: Fit) -> list[Estimate]:
            return measure(replace(self, population=self.population.under(fit)))

        return with_replicates(estimates, self.population.fit, under)

    def original(self, rows: Rows) -> Rows:
        """The model's rows behind some of the population's."""
        return rows if (origin := self.population.origin) is None else origin[rows]

    def weights(self, width: int) -> list[EstimatorWeights | Estimate]:
        """Each estimator's weights; `width` is the number of the measure's components."""
        return [weights_or_reason(self.population, e, self.shift, width) for e in self.estimators]


Measure: TypeAlias = Callable[[Context], list[Estimate]]  # one estimate for each estimator
Quantity: TypeAlias = "Leaf | Stacked | Transformed"


def theta_measure(context: Context) -> list[Estimate]:
    """The regression's parameters: the same for every estimator and every shift."""
    fit = context.population.fit
    theta = fit.parameters
    if fit.cells is not None:  # a function may be well known although its parameters are not
        theta = limited_by_cells(theta, fit, fit.theta.to_params.T, alone=True)
    return [theta] * len(context.estimators)


@dataclass(frozen=True, eq=False)
class Leaf:
    """One measure on one population."""

    population: Population
    measure: Measure
    estimator: str
    exact: bool = False
    table: Table | None = None  # the model's, or one with the covariates of at=
    labels: Sequence[str] = ("",)  # of the population's groups
    known: dict[str, Estimate] = field(default_factory=dict)  # as observed, by estimator
    spec: Specification | None = None  # of the model; a function of theta needs none

    @property
    def leaves(self) -> list["Leaf"]:
        return [self]

    @property
    def is_theta(self) -> bool:
        return self.measure is theta_measure

    def assembled(self, estimates: dict["Leaf", Estimate]) -> Estimate:
        return estimates[self]

    def with_groups_named(self, estimate: Estimate) -> Estimate:
        def named(note: Note) -> Note:
            names = [self.labels[group] for group in note.groups if self.labels[group]]
            text = f"{note.text} This concerns {listed(names, 3)}." if names else note.text
            return replace(note, text=text, groups=())

        notes = tuple(map(named, estimate.notes))
        return replace(estimate, notes=notes) if notes else estimate

    def ends(self, estimator: str) -> tuple[str, str]:
        """The two estimators that "adaptive" lies between, or any other twice."""
        name = self.estimator if estimator == OWN else estimator
        return ESTIMATORS[name].between or (name, name)

    def contexts(self, estimators: Sequence[str], scenario: Scenario) -> Iterator[Context]:
        """The contexts to compute in.

        Estimators that use donors from outside the population get one of their own.
        """
        population = self.population
        if scenario.resample is not None:
            population = population.resampled(scenario.fit(population.fit), scenario.resample.rows)
        shift = None if scenario.shift is None or self.is_theta else scenario.shift(self)
        is_set = population.counterfactual is not None
        apart = [
            name
            for name in estimators
            if ESTIMATORS[name].takes_donors or (is_set and ESTIMATORS[name].keeps_responses)
        ]
        if rest := [name for name in estimators if name not in apart]:
            yield Context(population, rest, shift, self.exact, scenario)
        if apart:
            yield Context(population.with_donors, apart, shift, self.exact, scenario)


@dataclass(frozen=True, eq=False)
class Stacked:
    parts: Sequence[Quantity]

    @property
    def leaves(self) -> list[Leaf]:
        return [leaf for part in self.parts for leaf in part.leaves]

    def assembled(self, estimates: dict[Leaf, Estimate]) -> Estimate:
        parts = [part.assembled(estimates) for part in self.parts]
        return parts[0] if len(parts) == 1 else stacked_keeping_models(parts)


@dataclass(frozen=True, eq=False)
class Transformed:
    inner: Quantity
    transform: Callable[[Estimate], Estimate]

    @property
    def leaves(self) -> list[Leaf]:
        return self.inner.leaves

    def assembled(self, estimates: dict[Leaf, Estimate]) -> Estimate:
        return self.transform(self.inner.assembled(estimates))


def evaluate(
    quantity: Quantity, estimators: Sequence[str] = (OWN,), scenario: Scenario = AS_OBSERVED
) -> list[Estimate]:
    """One estimate for each estimator."""
    is_observed = scenario.resample is None and not scenario.shift
    found = {leaf: leaf.known if is_observed else {} for leaf in quantity.leaves}
    for leaf, known in found.items():
        wanted = dict.fromkeys(end for estimator in estimators for end in leaf.ends(estimator))
        replicated = scenario.has_replicates(leaf.population.fit)
        new = [n for n in wanted if n not in known or (replicated and known[n].replicates is None)]
        for context in leaf.contexts(new, scenario):
            computed = context.with_replicates(leaf.measure(context), leaf.measure)
            if is_observed and not leaf.is_theta:
                pairs = zip(computed, context.estimators, strict=True)
                computed = [noting_equal_responses(e, context.population, by) for e, by in pairs]
            if scenario.resample is None:  # failed resamples are counted by their reason
                computed = list(map(leaf.with_groups_named, computed))
            known.update(zip(context.estimators, computed, strict=True))
    estimates = []
    for estimator in estimators:
        efficient, robust = (
            {leaf: known[leaf.ends(estimator)[end]] for leaf, known in found.items()}
            for end in (0, 1)
        )
        estimate = quantity.assembled(efficient)
        if any(
            efficient[leaf] is not robust[leaf] for leaf in found
        ):  # "adaptive" is applied after any transform
            covariance = scenario.fit(fits_of(quantity)[0]).covariance
            thresholds = _thresholds(quantity, efficient, scenario)
            estimate = adapt(estimate, quantity.assembled(robust), covariance, thresholds)
        estimates.append(estimate)
    return estimates


def _thresholds(quantity: Quantity, estimates: dict[Leaf, Estimate], scenario: Scenario) -> Floats:
    """The thresholds of "adaptive". In a stack, each part keeps that of its own model."""
    if isinstance(quantity, Stacked):
        return np.concatenate([_thresholds(part, estimates, scenario) for part in quantity.parts])
    smallest = min(threshold(scenario.fit(fit)) for fit in fits_of(quantity))
    return np.full(len(quantity.assembled(estimates).value), smallest)


def applies(estimator: str, quantity: Quantity) -> bool:
    return all(applies_to(leaf.population, estimator) for leaf in quantity.leaves)


def is_counterfactual(quantity: Quantity) -> bool:
    return any(leaf.population.counterfactual is not None for leaf in quantity.leaves)


def fits_of(quantity: Quantity) -> list[Fit]:
    return list(dict.fromkeys(leaf.population.fit for leaf in quantity.leaves))
