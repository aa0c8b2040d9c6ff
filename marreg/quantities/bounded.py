"""The recipe of the bounds on a mean, a share or a difference."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from marreg._limits import require_memory
from marreg._messages import check_choice, listed
from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints
from marreg.estimators.partial_identification import response_rates, trimmed, worst_case
from marreg.exceptions import UnavailableError
from marreg.fitting.families import Binomial
from marreg.fitting.laws.discrete_laws import two_values
from marreg.inference.influence import Estimate, stacked
from marreg.inputs.specification.model_spec import Specification
from marreg.quantities.contrast import Contrast
from marreg.quantities.distribution import Cdf
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.moments import Expectation, Moment
from marreg.quantities.recipe import Context, Leaf, Measure, Quantity, Stacked, Transformed

_UNBOUNDED = (
    "bounds() serves means and shares, from mean(), functional() or cdf(), and their differences "
    "from contrast(). For any other quantity, see sensitivity()."
)
_TWO_ARMS = (
    'Lee\'s bounds are for the difference between randomised arms, as in res.mean(by="arm")'
    '.contrast().bounds("lee"). For a mean or a share by itself, use "manski".'
)
_ONE_BY = (
    "Lee's bounds compare the groups of one by=, and these are not such groups. Contrast each "
    "result once, and stack the contrasts afterwards."
)
_MOST_DESCRIBED = 12  # pairs of arms whose trimming gets a note


def bounded(labelled: LabelledQuantity, method: str, limits: Any) -> Quantity:
    """The recipe of the bounds: each component's lower bound, and then its upper bound."""
    check_choice("method", method, ("manski", "lee"))
    for leaf in labelled.quantity.leaves:
        measure = leaf.measure
        is_mean = isinstance(measure, Moment) and measure.power == 1
        if not (is_mean or isinstance(measure, Expectation | Cdf)):
            raise UnavailableError(_UNBOUNDED)
        if leaf.population.counterfactual is not None:
            raise UnavailableError(
                "bounds() uses no model, so it cannot set covariates with at=. Compare the arms as "
                'they were observed: res.mean(by="arm").contrast().'
            )
    if method == "manski":
        return _manski(labelled.quantity, _read_limits(limits))
    if limits is not None:
        raise ValueError('Lee\'s bounds need no limits=, which belong to "manski".')
    return _lee(labelled.quantity)


def _manski(quantity: Quantity, limits: Floats | None) -> Quantity:
    if isinstance(quantity, Stacked):
        return Stacked([_manski(part, limits) for part in quantity.parts])
    if isinstance(quantity, Transformed):
        farthest_apart = partial(_of_differences, _difference_in(quantity))
        return Transformed(_manski(quantity.inner, limits), farthest_apart)
    return _with_measure(quantity, _WorstCase(quantity, _limits_of(quantity, limits)))


def _lee(quantity: Quantity) -> Quantity:
    if isinstance(quantity, Stacked):
        return Stacked([_lee(part) for part in quantity.parts])
    if isinstance(quantity, Leaf):
        raise UnavailableError(_TWO_ARMS)
    contrast, parts, start = _difference_in(quantity), [], 0
    for leaf in _levels_in(quantity.inner):
        if not (answered := leaf.population.respondents.counts > 0).all():
            raise UnavailableError(
                f"No response is observed where {listed(np.array(leaf.labels)[~answered])}, so "
                'there is nothing to trim to. Leave that arm out with where=, or use "manski".'
            )
        size = leaf.population.n_groups * _outcomes(leaf).shape[1]
        pairs = np.array([contrast.levels, contrast.references]) - start
        is_own = (pairs >= 0) & (pairs < size)
        if not (is_own[0].any() and np.array_equal(*is_own)):
            raise UnavailableError(_ONE_BY)
        parts.append(_with_measure(leaf, _Trimmed(leaf, pairs[:, is_own[0]].T)))
        start += size
    return Stacked(parts)


def _levels_in(quantity: Quantity) -> list[Leaf]:
    if isinstance(quantity, Transformed):
        raise UnavailableError(_ONE_BY)
    if isinstance(quantity, Leaf):
        return [quantity]
    return [leaf for part in quantity.parts for leaf in _levels_in(part)]


def _with_measure(leaf: Leaf, measure: Measure) -> Leaf:
    return replace(leaf, measure=measure, estimator="complete_case", known={})


def _difference_in(quantity: Transformed) -> Contrast:
    if isinstance(contrast := quantity.transform, Contrast) and contrast.kind == "difference":
        return contrast
    raise UnavailableError(_UNBOUNDED)


def _of_differences(contrast: Contrast, ends: Estimate) -> Estimate:
    """The bounds on differences.

    The lowest is the level's lower bound less the reference's upper bound.
    """
    count = 2 * len(contrast.levels)
    own = (2 * contrast.levels[:, None] + [0, 1]).ravel()
    other = (2 * contrast.references[:, None] + [1, 0]).ravel()
    places = np.tile(np.arange(count), 2), np.concatenate([own, other])
    jacobian = sparse.csr_matrix((np.repeat([1.0, -1.0], count), places), (count, len(ends.value)))
    return ends.mapped(jacobian @ ends.value, jacobian)


@dataclass(frozen=True)
class _WorstCase:
    leaf: Leaf
    limits: Floats  # (k, 2)

    def __call__(self, context: Context) -> list[Estimate]:
        return [worst_case(context.population, _outcomes(self.leaf), self.limits)]


@dataclass(frozen=True)
class _Trimmed:
    leaf: Leaf
    pairs: Ints  # the places of each level and its reference, among the leaf's components

    def __call__(self, context: Context) -> list[Estimate]:
        population, values, parts = context.population, _outcomes(self.leaf), []
        width, rates = values.shape[1], response_rates(population)
        for level, reference in self.pairs:
            arms = [level // width, reference // width]
            part = trimmed(population, values[:, level % width], *arms)
            if population.n_groups <= _MOST_DESCRIBED:
                part = part.with_note(self._trimming(rates, *sorted(arms, key=lambda k: rates[k])))
            parts.append(part)
        return [stacked(parts)]

    def _trimming(self, rates: Floats, lower: int, higher: int) -> Note:
        labels = self.leaf.labels
        return Note(
            f"To match the response rate where {labels[lower]}, "
            f"{1 - rates[lower] / rates[higher]:.1%} of the responses where {labels[higher]} "
            "are trimmed."
        )


def _outcomes(leaf: Leaf) -> Floats:
    """What is averaged, for each of the population's respondents: (respondents, k)."""
    measure, spec, population = leaf.measure, leaf.spec, leaf.population
    assert spec is not None and isinstance(measure, Moment | Cdf | Expectation)
    rows = population.of_rows(np.arange(len(spec.table)))[population.observed]
    responses = spec.original_response[rows, None]
    if isinstance(measure, Moment):
        return responses
    if isinstance(measure, Cdf):
        request = f"bounds() at {len(measure.points):,} points"
        require_memory(4 * len(spec.table) * len(measure.points), request, "Use fewer.")
        return (responses <= measure.points).astype(np.float64)
    measure.h.require_unchanged()
    if len(rows) == 0:
        return np.empty((0, len(measure.h.names)))
    values = measure.h.as_entered(rows)
    if not np.isfinite(values).all():
        raise ValueError("h is NaN or infinite at some observed responses, so it has no bounds.")
    return np.asarray(values)


def _read_limits(limits: Any) -> Floats | None:
    if limits is None:
        return None
    try:
        ends = np.array(limits, dtype=np.float64)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(
            "limits must be two finite numbers, the lowest and the highest possible value, as in "
            f"limits=(0, 100); got {limits!r}."
        )
    return ends


def _limits_of(leaf: Leaf, given: Floats | None) -> Floats:
    """The lowest and highest possible values, (k, 2): 0 and 1 for a share, else the user's."""
    spec, values = leaf.spec, _outcomes(leaf)
    assert spec is not None
    rows = leaf.population.of_rows(np.arange(len(spec.table)))
    is_share = np.isin(values, (0, 1)).all(axis=0) & _is_yes_no(leaf.measure, spec, rows)
    limits = np.tile([0.0, 1.0], (len(is_share), 1))
    if is_share.all():
        return limits
    others = values[:, ~is_share]
    seen = f"run from {others.min():.6g} to {others.max():.6g}" if others.size else "are none"
    if given is None:
        raise ValueError(
            "Manski's bounds on a mean need the lowest and the highest possible value of what is "
            f"averaged: pass limits=(lowest, highest). The observed values {seen}."
        )
    if ((others < given[0]) | (others > given[1])).any():
        raise ValueError(
            f"limits=({given[0]:g}, {given[1]:g}) cannot hold, since the observed values {seen}. "
            "Give the lowest and the highest possible value of what is averaged."
        )
    limits[~is_share] = given
    return limits


def _is_yes_no(measure: Any, spec: Specification, rows: Ints) -> Bools:
    """Whether each component of h is only 0 or 1 at trial responses, and is not always 0."""
    if isinstance(measure, Cdf):
        return np.ones(len(measure.points), bool)
    responses = spec.response[spec.observed]
    low, high = responses.min(), responses.max()
    trials: Any = low + max(high - low, 1.0) * np.array([-1e6, -10.3, 0.37, 10.3, 1e6])
    if isinstance(spec.family, Binomial):
        trials = (0.0, 1.0)
    elif spec.family is None:
        trials = two_values(responses) or trials
    if isinstance(measure, Moment):
        return np.array([np.isin(trials, (0, 1)).all()])
    h = measure.h.on(rows)
    with np.errstate(all="ignore"):
        tried = (h(np.full(len(rows), y)) for y in (*trials, low, high))
        seen = np.array([(np.isin(each, (0, 1)).all(axis=0), each.any(axis=0)) for each in tried])
    return np.asarray(seen[:, 0].all(axis=0) & seen[:, 1].any(axis=0))
