"""The distribution function and its quantiles."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from marreg._limits import check_points, require_memory
from marreg._messages import counted
from marreg._notes import Note, Unavailable
from marreg._typing import Bools, Floats
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.summands import AtMost
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.expectation import expectations
from marreg.estimators.mixtures import from_mixtures
from marreg.estimators.quantile_function import EstimatedQuantiles
from marreg.estimators.weights import EstimatorWeights
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate
from marreg.inputs.data.table import Table
from marreg.inputs.requests.grids import read_grid
from marreg.inputs.specification.response import IDENTITY, Scale
from marreg.quantities.fitted_model import Axis, FittedModel, LabelledMeasure
from marreg.quantities.moments import with_events
from marreg.quantities.recipe import Context

_HEAPED = Note(
    "A quantile sits on a heap of equal values (ties), where its standard error means little. "
    "Estimate the share up to that value with cdf() instead.",
    InferenceWarning,
)
_BEYOND = Unavailable(
    "Unavailable, because a quantile level is further in the tail than the responses reach, or is "
    "decided by a single one.",
    InferenceWarning,
)
_FAR_TAIL = Note(
    "A quantile level is further in the tail than the responses reach, or is decided by a single "
    "one, so that quantile and its standard error are rough.",
    InferenceWarning,
)
_FEWEST_FOR_A_CURVE = 4
# Half a median's interval spans about sqrt(m) of m responses. A heap is this share of them.
_HEAP_SIZE = 0.25
_WOODRUFF_REACH = 1.9599  # 1.96 rounded down, so that Woodruff's limits are inside


@dataclass(frozen=True)
class Cdf:
    points: Floats
    scale: Scale

    @classmethod
    def labelled(cls, t: Any, model: FittedModel, table: Table) -> LabelledMeasure:
        points, response = read_grid(t, "t"), model.response_name
        check_points(len(points), len(table))
        names = [f"P({response} <= {point:.12g})" for point in points]
        axis = Axis(points, "t", f"P({response} <= t)", is_share=True)
        return LabelledMeasure(cls(points, model.scale), names, model.scale_notes, _curve(axis))

    def __call__(self, context: Context) -> list[Estimate]:
        _require_room(context, len(self.points))
        modelled, rows = _to_modelled(self.scale, self.points), context.population.rows
        summand = AtMost(np.tile(modelled, (rows.n_groups, 1)), rows.groups)
        estimators = context.weights(summand.width)
        estimates = with_events(summand, estimators, expectations(summand, estimators))
        return _rearranged(context, estimates, self.points)


@dataclass(frozen=True)
class Quantiles:
    levels: Floats
    scale: Scale
    as_entered: tuple[Floats, Floats]  # the responses on the modelled and on the original scale

    @classmethod
    def labelled(cls, q: Any, model: FittedModel, table: Table) -> LabelledMeasure:
        levels, response = read_grid(q, "q"), model.response_name
        check_points(len(levels), len(table))
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(
                f"q must lie strictly between 0 and 1, as 0.5 does for the median; got {q!r}."
            )
        names = [f"quantile({response}, {level:.12g})" for level in levels]
        measure = cls(levels, model.scale, (model.spec.response, model.spec.original_response))
        axis = Axis(levels, "level", f"quantile of {response}", is_share=False)
        return LabelledMeasure(measure, names, model.scale_notes, _curve(axis))

    def __call__(self, context: Context) -> list[Estimate]:
        count, groups = len(self.levels), context.population.n_groups
        # The delta method's slopes are levels by levels in each group.
        require_memory(3 * groups * count**2, f"quantile() at {count:,} levels", "Use fewer.")
        _require_room(context, count)
        return from_mixtures(context.weights(count), partial(self._invert, context))

    def _invert(self, context: Context, weights: EstimatorWeights, mixture: Mixture) -> Estimate:
        population, needs_responses = weights.population, weights.needs_responses
        levels = np.tile(self.levels, (population.n_groups, 1))
        quantiles = mixture.quantiles(levels)
        shares = AtMost(np.nan_to_num(quantiles), population.rows.groups, mixture.pairs)
        (at_quantiles,) = expectations(shares, [weights])
        # As in Woodruff's method, the share is replicated, since the jackknife fails for quantiles.
        fixed = replace(shares, sorted_pairs=None)
        (at_quantiles,) = replace(context, estimators=[weights.estimator]).with_replicates(
            [at_quantiles], lambda each: expectations(fixed, each.weights(fixed.width))
        )
        sparsity = self._sparsity(weights, mixture, levels, quantiles)
        defined = ~np.isnan(at_quantiles.value.reshape(levels.shape))
        heaped = self._on_a_heap(weights, quantiles)
        at_the_end = (sparsity == 0) | (at_quantiles.value.reshape(levels.shape) > 1 - 1e-9)
        responding = (
            population.respondents.counts[:, None] if needs_responses else population.fit.n_cases
        )
        too_far = (responding * np.minimum(levels, 1 - levels) < 1 - 1e-9) | (at_the_end & ~heaped)
        beyond = defined & (np.isnan(quantiles) | too_far)
        doubts = {_HEAPED: defined & heaped, (_BEYOND if needs_responses else _FAR_TAIL): beyond}
        notes = [note.about(cells.any(axis=1)) for note, cells in doubts.items() if cells.any()]
        value = np.where(defined & ~(beyond & needs_responses), self._original(quantiles), np.nan)
        if weights.definition.spans_heaps:
            across = self._sparsity_across_heaps(weights, mixture, quantiles, at_quantiles)
            sparsity = np.fmax(sparsity, across)
        estimate = at_quantiles.mapped_by_group(
            value, -sparsity[:, :, None] * np.eye(len(self.levels)), notes
        )
        if not population.fit.law.has_density:
            return estimate
        scales = partial(_to_modelled, self.scale), self._from_modelled
        function = EstimatedQuantiles(weights, levels, value, sparsity, *scales)
        return replace(estimate, quantile_functions=((slice(0, value.size), function),))

    def _sparsity(
        self, weights: EstimatorWeights, mixture: Mixture, levels: Floats, quantiles: Floats
    ) -> Floats:
        """dQ/dq by a difference quotient in normal scores, which is unbiased for a normal shape.

        At the median its width is Hall and Sheather's, which is chosen for intervals to cover.
        """
        sample = weights.population.fit.sample
        cases = weights.population.rows.counts[:, None] * len(sample.cases) / len(sample)
        if weights.definition.bandwidth_from_respondents:
            cases = np.maximum(weights.population.respondents.counts[:, None], 1.0)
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

    def _sparsity_across_heaps(
        self, weights: EstimatorWeights, mixture: Mixture, quantiles: Floats, shares: Estimate
    ) -> Floats:
        """dQ/dq for rounded responses, whose quantiles jump from one heap of ties to the next.

        No smooth slope shows those jumps. This one makes the 95% interval contain Woodruff's,
        Q(q +- 1.96 se(F)).
        """
        population = weights.population
        values, counts = np.unique(population.responses, return_counts=True)
        cases = np.maximum(population.respondents.counts[:, None], 1)
        fewest = np.maximum(_HEAP_SIZE * len(population.responses) / np.sqrt(cases), 2)
        if counts.max(initial=0) <= fewest.min():
            return np.zeros(quantiles.shape)
        variances = population.fit.covariance.variances(shares).reshape(quantiles.shape)
        reach = _WOODRUFF_REACH * np.sqrt(np.nan_to_num(variances))
        levels = np.hstack([self.levels - reach, self.levels + reach]).clip(0, 1)
        points = np.array([quantiles, *np.hsplit(mixture.quantiles(levels), 2)])
        places = values.searchsorted(points).clip(max=len(values) - 1)
        is_heaped = ((values[places] == points) & (counts[places] > fewest)).any(axis=0)
        centre, lower, upper = self._from_modelled(points)
        rise = np.fmax(np.abs(centre - lower), np.abs(upper - centre))
        return np.divide(rise, reach, out=np.zeros(rise.shape), where=is_heaped & (reach > 0))

    def _on_a_heap(self, weights: EstimatorWeights, quantiles: Floats) -> Bools:
        """Whether more responses are tied at the quantile than a continuous law would explain."""
        values = weights.population.responses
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


def _to_modelled(scale: Scale, points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(points < scale.lowest, -np.inf, scale.forward(points))


def _require_room(context: Context, points: int) -> None:
    """Raise unless memory holds two copies of the slopes in theta, by point and group."""
    groups, size = context.population.n_groups, len(context.population.fit.theta.params)
    request = f"A curve of {points:,} points in {counted(groups, 'group')} on {size:,} parameters"
    require_memory(2 * groups * points * size, request, "Ask for fewer points or groups at a time.")


def _rearranged(context: Context, estimates: list[Estimate], points: Floats) -> list[Estimate]:
    """The estimates with their curves sorted, for the estimators that ask for it.

    Weights of both signs can make a curve dip, and sorting it cannot add error.
    """
    order = np.argsort(points, kind="stable")

    def increasing(estimate: Estimate) -> Estimate:
        curves = estimate.value.reshape(-1, len(points)).copy()
        known = ~np.isnan(ordered := curves[:, order])
        ordered[known] = (rising := np.sort(ordered, axis=1))[~np.isnan(rising)]
        curves[:, order] = ordered
        return replace(estimate, value=curves.ravel())

    return [
        increasing(estimate) if ESTIMATORS[name].rearranges else estimate
        for name, estimate in zip(context.estimators, estimates, strict=True)
    ]


def _curve(axis: Axis) -> Axis | None:
    return axis if len(axis.points) >= _FEWEST_FOR_A_CURVE else None
