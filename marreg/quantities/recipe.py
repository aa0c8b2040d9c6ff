"""How a quantity is computed, kept apart from the estimator and the rows that it is computed with.

The comparison table follows a recipe with every estimator, the bootstrap on other rows, and the
sensitivity analysis with shifted responses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from marreg._typing import Ints, Rows
from marreg.estimators.population import Population
from marreg.fitting.fit import Fit
from marreg.inference.influence import Estimate, stacked
from marreg.least_squares.curve import Curve

# Stand for whichever estimator each part of a quantity was asked for. They differ only where that
# is "adaptive", which is made from its two ends after all transformations.
OWN_EFFICIENT, OWN_ROBUST = "own or full", "own or aipw"
_ADAPTIVE_ENDS = {OWN_EFFICIENT: "full", OWN_ROBUST: "aipw"}


@dataclass(frozen=True, eq=False)
class Scenario:
    rows: Ints | None = None  # a resample of the rows
    clusters: Ints | None = None  # of the resample
    shift: float = 0.0  # added to the missing responses
    _refits: dict[Fit, Fit] = field(default_factory=dict)

    def fit(self, original: Fit) -> Fit:
        if self.rows is None:
            return original
        if original not in self._refits:
            self._refits[original] = original.refitted(self.rows, self.clusters)
        return self._refits[original]


AS_OBSERVED = Scenario()


@dataclass(frozen=True)
class Context:
    population: Population
    shift: float
    origin: Ints | None  # the model's row behind each of the population's

    def original(self, rows: Rows) -> Rows:
        return rows if self.origin is None else self.origin[rows]


Measure = Callable[[Context, Sequence[str]], list[Estimate]]


class Quantity(Protocol):
    @property
    def leaves(self) -> list["Leaf"]: ...

    def evaluate(self, scenario: Scenario, estimators: Sequence[str]) -> list[Estimate]:
        """One estimate for each estimator."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """One measure on one population."""

    population: Population
    measure: Measure
    estimator: str
    _known: dict[str, Estimate] = field(default_factory=dict)

    @property
    def leaves(self) -> list["Leaf"]:
        return [self]

    def evaluate(self, scenario: Scenario, estimators: Sequence[str]) -> list[Estimate]:
        wanted = [self._resolved(estimator) for estimator in estimators]
        known = self._known if scenario.rows is None and not scenario.shift else {}
        if new := [estimator for estimator in dict.fromkeys(wanted) if estimator not in known]:
            known.update(zip(new, self.measure(self._context(scenario), new), strict=True))
        return [known[estimator] for estimator in wanted]

    def _resolved(self, estimator: str) -> str:
        if estimator not in _ADAPTIVE_ENDS:
            return estimator
        return _ADAPTIVE_ENDS[estimator] if self.estimator == "adaptive" else self.estimator

    def _context(self, scenario: Scenario) -> Context:
        population, rows = self.population, scenario.rows
        if rows is None:
            return Context(population, scenario.shift, population.rows.subset.members)
        codes = None if population.codes is None else population.codes[rows]
        if codes is not None and len(np.unique(codes[codes >= 0])) < len(population.labels):
            raise ValueError("A group is empty.")
        curve: Curve | None = population.counterfactual and population.counterfactual.take(rows)
        resampled = Population(scenario.fit(population.fit), codes, population.labels, curve)
        return Context(resampled, scenario.shift, resampled.rows.subset.of(rows))


@dataclass(frozen=True, eq=False)
class Stacked:
    parts: Sequence[Quantity]

    @property
    def leaves(self) -> list[Leaf]:
        return [leaf for part in self.parts for leaf in part.leaves]

    def evaluate(self, scenario: Scenario, estimators: Sequence[str]) -> list[Estimate]:
        by_part = [part.evaluate(scenario, estimators) for part in self.parts]
        return [stacked(parts) for parts in zip(*by_part, strict=True)]


@dataclass(frozen=True, eq=False)
class Transformed:
    inner: Quantity
    transform: Callable[[Estimate], Estimate]

    @property
    def leaves(self) -> list[Leaf]:
        return self.inner.leaves

    def evaluate(self, scenario: Scenario, estimators: Sequence[str]) -> list[Estimate]:
        return [self.transform(estimate) for estimate in self.inner.evaluate(scenario, estimators)]
