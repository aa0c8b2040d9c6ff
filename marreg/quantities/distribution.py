"""The distribution function, its quantiles, and the Gini coefficient."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from marreg._notes import Note
from marreg._typing import Bools, Floats, Rows
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.gini import mean_distance
from marreg.double_sum.distribution.quantile import Atoms, Mixture
from marreg.double_sum.interface import Pairs
from marreg.estimators.expectation import estimate_all, estimate_planned
from marreg.estimators.summands import AtMost, General, responses
from marreg.estimators.weights import Plan, unavailable
from marreg.exceptions import InferenceWarning, UnavailableError
from marreg.inference.influence import Estimate
from marreg.inputs.response import IDENTITY, Scale
from marreg.quantities.expectations import Algorithm, Rowwise
from marreg.quantities.recipe import Context

_HEAPED = Note(
    "A quantile sits on a heap of equal values, where its standard error means little. Estimate "
    "the share up to that value with cdf() instead.",
    InferenceWarning,
)
_BEYOND = Note(
    "Unavailable, because a level is further in the tail than the responses reach, or is decided "
    "by a single one.",
    InferenceWarning,
)
_FAR_TAIL = Note(
    "A level is further in the tail than the responses reach, or is decided by a single one, so "
    "that quantile and its standard error are rough.",
    InferenceWarning,
)
_NOT_POSITIVE = Note(
    "Unavailable, because the Gini coefficient needs a positive mean.", InferenceWarning
)


@dataclass(frozen=True)
class Cdf:
    points: Floats
    scale: Scale

    def __call__(self, context: Context, estimators: Sequence[str]) -> list[Estimate]:
        with np.errstate(all="ignore"):
            modelled = np.where(
                self.points < self.scale.lowest, -np.inf, self.scale.forward(self.points)
            )
        summand = AtMost(context.population, np.tile(modelled, (len(context.population.labels), 1)))
        return estimate_all(context.population, summand, estimators, context.shift)


@dataclass(frozen=True)
class Quantiles:
    levels: Floats
    scale: Scale
    as_entered: tuple[Floats, Floats]  # the responses on the modelled and on the original scale

    def __call__(self, context: Context, estimators: Sequence[str]) -> list[Estimate]:
        return list(_from_mixtures(context, estimators, len(self.levels), self._invert))

    def _invert(self, plan: Plan, mixture: Mixture) -> Estimate:
        population = plan.population
        levels = np.tile(self.levels, (len(population.labels), 1))
        quantiles = mixture.quantiles(levels)
        shares = AtMost(population, np.nan_to_num(quantiles), lambda _: mixture.pairs)
        (at_quantiles,) = estimate_planned([plan], shares)
        sparsity = self._sparsity(plan, mixture, levels, quantiles)
        defined = ~np.isnan(at_quantiles.value.reshape(levels.shape))
        heaped = self._on_a_heap(plan, quantiles)
        at_the_end = (sparsity == 0) | (at_quantiles.value.reshape(levels.shape) > 1 - 1e-9)
        responding = (
            population.respondents.counts[:, None]
            if plan.needs_responses
            else len(population.fit.residuals)
        )
        too_far = (responding * np.minimum(levels, 1 - levels) < 1 - 1e-9) | (at_the_end & ~heaped)
        beyond = defined & (np.isnan(quantiles) | too_far)
        notes = [_HEAPED] if (defined & heaped).any() else []
        if beyond.any():
            notes.append(_BEYOND if plan.needs_responses else _FAR_TAIL)
        value = np.where(
            defined & ~(beyond & plan.needs_responses), self._original(quantiles), np.nan
        )
        return at_quantiles.mapped_by_group(
            value, -sparsity[:, :, None] * np.eye(len(self.levels)), notes
        )

    def _sparsity(self, plan: Plan, mixture: Mixture, levels: Floats, quantiles: Floats) -> Floats:
        """dQ/dq by a difference quotient in normal scores, which is unbiased for a normal shape.

        At the median its width is Hall and Sheather's, which is chosen for intervals to cover.
        """
        sample = plan.population.fit.sample
        cases = plan.population.rows.counts[:, None] * len(sample.cases) / len(sample)
        score, reach = special.ndtri(levels), np.minimum(2.4 * cases ** (-1 / 3), 1.0)
        ends = mixture.quantiles(
            special.ndtr(np.hstack([score - reach, score + reach])), exact=False
        )
        lower, upper = np.hsplit(self._from_modelled(ends), 2)
        # The paper's IPW may lack the mass to reach the upper end.
        rise = np.where(
            np.isnan(upper), self._from_modelled(quantiles) - lower, (upper - lower) / 2
        )
        return np.abs(rise) / reach * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)

    def _on_a_heap(self, plan: Plan, quantiles: Floats) -> Bools:
        """Whether more responses equal the quantile than a smooth law has in its interval."""
        values = responses(plan.population)
        tied, counts = np.unique(values[np.isin(values, quantiles)], return_counts=True)
        return np.isin(quantiles, tied[counts > 2 + np.sqrt(len(values))])

    def _from_modelled(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.scale.inverse(np.maximum(values, self.scale.forward(self.scale.lowest)))

    def _original(self, quantiles: Floats) -> Floats:
        """Undo the left side so that rounding loses neither a heap nor cdf(quantile(q)) >= q."""
        if self.scale is IDENTITY:
            return quantiles
        values = self._from_modelled(quantiles)
        with np.errstate(all="ignore"):
            for doubling in range(12):
                short = self.scale.forward(values) < quantiles
                values[short] += np.abs(np.spacing(values[short])) * 2**doubling
        modelled, original = self.as_entered
        hits = np.isin(modelled, quantiles)
        for response, entered in dict(zip(modelled[hits], original[hits], strict=True)).items():
            values[quantiles == response] = entered
        return values


@dataclass(frozen=True)
class Gini:
    """E|Y - Y'| / (2 E Y). To first order, E|Y - Y'| varies as twice the mean of E|y - Y'|."""

    scale: Scale
    algorithm: Algorithm

    def __call__(self, context: Context, estimators: Sequence[str]) -> list[Estimate]:
        # The coefficient ignores the total mass, in which alone the two forms of IPW differ.
        normalised = ["hajek" if estimator == "ipw" else estimator for estimator in estimators]
        distinct = list(dict.fromkeys(normalised))
        found = dict(
            zip(distinct, _from_mixtures(context, distinct, 1, self._coefficient), strict=True)
        )
        return [found[estimator] for estimator in normalised]

    def _coefficient(self, plan: Plan, mixture: Mixture) -> Estimate:
        distances, groups = mean_distance(mixture, self.scale.inverse), plan.population.rows.groups

        def bind(rows: Rows) -> Callable[[Floats], Floats]:
            own = None if groups is None else groups[rows]
            return lambda y: (
                np.array([np.nan_to_num(distances.distance(own, y)), self.scale.inverse(y)]).T
            )

        (means,) = estimate_planned(
            [plan], General(plan.population, Rowwise(2, bind), self.algorithm)
        )
        half_way, level = means.value.reshape(-1, 2).T
        with np.errstate(all="ignore"):
            # Where the atoms were binned, this cancels the error of the binning to first order.
            value = np.where(level > 0, (2 * half_way - distances.value) / (2 * level), np.nan)
            slopes = np.column_stack([1 / level, -value / level])
        return means.mapped_by_group(
            value, slopes[:, None, :], [_NOT_POSITIVE] if (level <= 0).any() else []
        )


def _from_mixtures(
    context: Context,
    estimators: Sequence[str],
    width: int,
    compute: Callable[[Plan, Mixture], Estimate],
) -> Iterator[Estimate]:
    """Each estimator has its own distribution of Y."""
    population = context.population
    last: tuple[Pairs, SortedPairs] | None = None
    for estimator in estimators:
        try:
            plan = Plan.of(population, estimator, context.shift)
        except UnavailableError as reason:
            yield unavailable(population, width, reason)
            continue
        if last is None or last[0] is not plan.pairs:
            last = plan.pairs, SortedPairs(plan.pairs)
        yield compute(plan, Mixture(last[1], plan.weighting, _atoms(plan)))


def _atoms(plan: Plan) -> Atoms | None:
    values, groups = responses(plan.population), plan.population.respondents.groups
    if not plan.direct or len(values) == 0:
        return None
    return Atoms(
        np.concatenate([values + shift for shift, _ in plan.direct]),
        np.concatenate([weights for _, weights in plan.direct]),
        None if groups is None else np.tile(groups, len(plan.direct)),
    )
