"""The kinds of h, each with its own way through the double sum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from marreg._typing import Floats, Rows
from marreg.double_sum.choose_route import double_sums
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.interface import DoubleSum, Integrand, Pairs, Weighting
from marreg.estimators.population import Population


class Summand(Protocol):
    @property
    def width(self) -> int:
        """k, the number of components."""

    def sums(self, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]: ...

    def observed(self, shift: float) -> Callable[[Rows], Floats]:
        """h(X, Y + shift), (b, k), on a block of the population's respondents."""


def responses(population: Population) -> Floats:
    sample = population.fit.sample
    respondents = population.respondents.subset
    return sample.case_response if respondents is sample.cases else respondents.of(sample.response)


@dataclass(frozen=True)
class Response:
    """h = y, for which the double sum has a closed form."""

    population: Population
    width: int = 1

    def sums(self, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        return [self._sum(pairs, weighting) for weighting in weightings]

    def observed(self, shift: float) -> Callable[[Rows], Floats]:
        values = responses(self.population)
        return lambda block: values[block, None] + shift

    def _sum(self, pairs: Pairs, weighting: Weighting) -> DoubleSum:
        rows, residuals, fitted = self.population.rows, self.population.fit.residuals, pairs.fitted
        mass, level = rows.totals(weighting.rows), rows.totals(weighting.rows * fitted)
        offset = weighting.cases @ residuals
        if rows.groups is None:
            slope = (weighting.rows @ pairs.gradient)[None]
        else:
            slope = rows.totals(weighting.rows[:, None] * pairs.gradient)
        slope = slope - np.outer(mass, weighting.cases @ pairs.case_gradient)
        return DoubleSum(
            total=(level + mass * offset)[:, None],
            chi=lambda block: fitted[block, None] + offset,
            hbar=lambda block: (level + residuals[block, None] * mass)[:, :, None],
            gradient=slope[:, None, :],
            error=np.zeros((rows.n_groups, 1)),
        )


@dataclass(frozen=True)
class General:
    """Any h, known only by its values. `integrand` counts rows within the population."""

    population: Population
    integrand: Integrand
    algorithm: Literal["auto", "exact"]
    as_entered: Callable[[Rows], Floats] | None = (
        None  # h at Y, free of a transformation's rounding
    )

    @property
    def width(self) -> int:
        return self.integrand.width

    def sums(self, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        return double_sums(self.integrand, pairs, weightings, self.algorithm)

    def observed(self, shift: float) -> Callable[[Rows], Floats]:
        rows = self.population.respondents_among_rows
        if len(rows) == 0:
            values = np.empty((0, self.width))
        elif shift == 0 and self.as_entered is not None:
            values = self.as_entered(rows)
        else:
            values = self.integrand.on(rows)(responses(self.population) + shift)
        if not np.isfinite(values).all():
            share = np.mean(~np.isfinite(values).all(axis=1))
            raise ValueError(
                f"h is NaN or infinite at {share:.1%} of the observed responses, so its mean is "
                "not defined. Change h, or restrict the rows with where=."
            )
        return values.__getitem__


@dataclass(frozen=True)
class AtMost:
    """h = 1{y <= t}, with thresholds (G, k), summed exactly by sorting."""

    population: Population
    thresholds: Floats
    sort: Callable[[Pairs], SortedPairs] = SortedPairs

    @property
    def width(self) -> int:
        return self.thresholds.shape[1]

    def sums(self, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        return self.sort(pairs).double_sums(self.thresholds, weightings)

    def observed(self, shift: float) -> Callable[[Rows], Floats]:
        values, members = responses(self.population) + shift, self.population.respondents
        thresholds = self.thresholds
        return lambda block: (values[block, None] <= members.per_member(thresholds, block)).astype(
            float
        )
