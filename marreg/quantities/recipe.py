"""How a quantity is computed, kept apart from the estimator and the rows that it is computed with.

The comparison table follows a recipe with every estimator, the bootstrap on other rows, and the
sensitivity analysis with shifted responses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from marreg._typing import Floats, Ints, Rows
from marreg.estimators.adaptive import adapt, threshold
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Population
from marreg.estimators.weights import EstimatorWeights, weights_or_reason
from marreg.fitting.fit import Fit
from marreg.inference.influence import Estimate, stacked
from marreg.inference.sampling_design import Resample

OWN = "own"  # stands for whichever estimator each part of a quantity was asked for


@dataclass(frozen=True, eq=False)
class Scenario:
    resample: Resample | None = None
    shift: float = 0.0  # added to the missing responses
    _refits: dict[Fit, Fit] = field(default_factory=dict)

    def fit(self, original: Fit) -> Fit:
        if self.resample is not None and original not in self._refits:
            self._refits[original] = original.refitted(self.resample)
        return self._refits.get(original, original)


AS_OBSERVED = Scenario()


@dataclass(frozen=True)
class Context:
    """What a measure is computed on."""

    population: Population
    estimators: Sequence[str]
    shift: float
    exact: bool  # whether the plain double sum was asked for
    origin: Ints | None  # the model's row behind each of the population's

    def original(self, rows: Rows) -> Rows:
        return rows if self.origin is None else self.origin[rows]

    def weights(self, width: int) -> list[EstimatorWeights | Estimate]:
        """For each estimator; `width` is the number of the measure's components."""
        return [weights_or_reason(self.population, e, self.shift, width) for e in self.estimators]


Measure: TypeAlias = Callable[[Context], list[Estimate]]  # one estimate for each estimator
Quantity: TypeAlias = "Leaf | Stacked | Transformed"


def theta_measure(context: Context) -> list[Estimate]:
    """The regression's parameters: the same for every estimator and every shift."""
    fit = context.population.fit
    return [fit.linear_in_theta(fit.theta.params, fit.theta.to_params.T)] * len(context.estimators)


@dataclass(frozen=True, eq=False)
class Leaf:
    """One measure on one population."""

    population: Population
    measure: Measure
    estimator: str
    exact: bool = False
    known: dict[str, Estimate] = field(default_factory=dict)  # as observed, by estimator

    @property
    def leaves(self) -> list["Leaf"]:
        return [self]

    @property
    def is_theta(self) -> bool:
        return self.measure is theta_measure

    def assembled(self, estimates: dict["Leaf", Estimate]) -> Estimate:
        return estimates[self]

    def ends(self, estimator: str) -> tuple[str, str]:
        """The two estimators that "adaptive" lies between, or any other twice."""
        name = self.estimator if estimator == OWN else estimator
        return ESTIMATORS[name].between or (name, name)

    def context(self, estimators: Sequence[str], scenario: Scenario) -> Context:
        population, origin = self.population, self.population.rows.subset.members
        if scenario.resample is not None:
            rows, count = scenario.resample.rows, population.n_groups
            codes = None if population.codes is None else population.codes[rows]
            if codes is not None and len(np.unique(codes[codes >= 0])) < count:
                raise ValueError("A group is empty.")
            curve = population.counterfactual and population.counterfactual.take(rows)
            population = Population(scenario.fit(population.fit), codes, count, curve)
            origin = population.rows.subset.of(rows)
        return Context(population, estimators, scenario.shift, self.exact, origin)


@dataclass(frozen=True, eq=False)
class Stacked:
    parts: Sequence[Quantity]

    @property
    def leaves(self) -> list[Leaf]:
        return [leaf for part in self.parts for leaf in part.leaves]

    def assembled(self, estimates: dict[Leaf, Estimate]) -> Estimate:
        return stacked([part.assembled(estimates) for part in self.parts])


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
        if new := [estimator for estimator in wanted if estimator not in known]:
            known.update(zip(new, leaf.measure(leaf.context(new, scenario)), strict=True))
    estimates = []
    for estimator in estimators:
        efficient, robust = (
            {leaf: known[leaf.ends(estimator)[end]] for leaf, known in found.items()}
            for end in (0, 1)
        )
        estimate = quantity.assembled(efficient)
        if any(efficient[leaf] is not robust[leaf] for leaf in found):  # adapts after transforming
            covariance = scenario.fit(fits_of(quantity)[0]).covariance
            thresholds = _thresholds(quantity, efficient, scenario)
            estimate = adapt(estimate, quantity.assembled(robust), covariance, thresholds)
        estimates.append(estimate)
    return estimates


def _thresholds(quantity: Quantity, estimates: dict[Leaf, Estimate], scenario: Scenario) -> Floats:
    """In a stack, each part keeps its own model's."""
    if isinstance(quantity, Stacked):
        return np.concatenate([_thresholds(part, estimates, scenario) for part in quantity.parts])
    smallest = min(threshold(scenario.fit(fit)) for fit in fits_of(quantity))
    return np.full(len(quantity.assembled(estimates).value), smallest)


def is_counterfactual(quantity: Quantity) -> bool:
    return any(leaf.population.counterfactual is not None for leaf in quantity.leaves)


def fits_of(quantity: Quantity) -> list[Fit]:
    return list(dict.fromkeys(leaf.population.fit for leaf in quantity.leaves))
