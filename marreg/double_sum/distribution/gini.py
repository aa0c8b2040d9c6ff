"""Gini's mean difference E|T(Y) - T(Y')| of a mixture, and the mean distance from any point.

Small problems list every atom. Otherwise the fitted values and the residuals are each compressed
to a few weighted points, whose pairs are listed. If asked, the mean difference is still exact.
"""

from bisect import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from marreg._sorting import rows_by, sort_with_order
from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.distribution.pair_ranks import OuterSum, mean_difference
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.distribution.segments import cumulated, search_keys, tail_bin_starts

# Up to this many distinct pairs, over all groups, are listed.
_MOST_LISTED = 1 << 15
# The pairs kept for a group of so many rows. The error falls as 1 / pairs, and so faster than the
# standard error. Steps rather than a formula keep weighted and repeated rows on the same grid.
_GROUP_SIZES = [4_000, 16_000, 64_000, 256_000]
_PAIRS_KEPT = [1 << 14, 1 << 16, 1 << 17, 1 << 18, 1 << 19]
# The points kept on the narrower side, however narrow it is.
_FEWEST_POINTS = 32
# Binning leaves an error equal to the energy distance from the true law. The distance from a
# compression with this many times fewer points a side stands in for it, and is larger as a rule.
_THINNING = 3
# Cells in the table of a group's mean distance.
_CELLS = 1024

_Side: TypeAlias = tuple[Floats, Floats]  # values and their weights


class _Rows(NamedTuple):
    fitted: Floats
    weights: Floats
    spreads: Floats | None  # under a location-scale law

    @classmethod
    def of(cls, mixture: Mixture, group: int) -> "_Rows":
        """A group's rows that carry weight, in the order of their fitted values."""
        assert mixture.imputed is not None
        pairs, weights = mixture.pairs, mixture.imputed.row_mass.weights
        start, stop = pairs.rows.bounds[group:][:2]
        rows = cls(pairs.rows.fitted, weights, pairs.spreads).take(slice(start, stop))
        return rows if rows.weights.all() else rows.take(np.flatnonzero(rows.weights))

    def take(self, places: Rows) -> "_Rows":
        spreads = None if self.spreads is None else self.spreads[places]
        return _Rows(self.fitted[places], self.weights[places], spreads)


@dataclass(frozen=True)
class _Lines:
    """A piecewise linear function of T(y): height + slope (T(y) - knot) on each piece."""

    knots: Floats
    heights: Floats
    slopes: Floats

    def at(self, pieces: Ints, values: Floats) -> Floats:
        result = values - self.knots.take(pieces)
        result *= self.slopes.take(pieces)
        result += self.heights.take(pieces)
        return result


class _Distribution:
    """One group's atoms on the original scale, sorted and normalised to mass 1."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        order = np.argsort(values, kind="stable")  # which merges sorted parts in linear time
        self.values, self.weights = values[order], weights[order] / weights.sum()
        below = cumulated(self.weights)
        self.centre = self.values[np.argmax(below[1:] >= 0.5)]
        offsets = self.values - self.centre  # so that a distant origin costs no digits
        moments = cumulated(self.weights * offsets)
        # Past the first i atoms, the mean distance from t is a line in t - centre.
        self.slopes, self._intercepts = 2 * below - 1, moments[-1] - 2 * moments
        self.deviation = float(np.abs(self.weights * offsets).sum())
        self.mean_difference = 2 * (below[1:-1] * (1 - below[1:-1])) @ np.diff(self.values)

    def distance(self, points: Floats) -> Floats:
        passed = self.values.searchsorted(points)
        return self._intercepts[passed] + self.slopes[passed] * (points - self.centre)


class _ExactDistance:
    """The mean distance, with a knot at every atom."""

    def __init__(self, distributions: list[_Distribution]) -> None:
        # A group's first piece, which lies left of all its atoms, is found under the key -inf.
        edges = [np.append(-np.inf, each.values) for each in distributions]
        knots = [np.append(each.values[0], each.values) for each in distributions]
        heights = [each.distance(at) for each, at in zip(distributions, knots, strict=True)]
        slopes = [each.slopes for each in distributions]
        self._lines = _Lines(np.concatenate(knots), np.concatenate(heights), np.concatenate(slopes))
        self._keys = np.concatenate([search_keys(g, at) for g, at in enumerate(edges)])
        self._edges = edges[0] if len(edges) == 1 else None

    def __call__(self, groups: Ints | int, values: Floats) -> Floats:
        if self._edges is not None:
            return self._lines.at(self._edges.searchsorted(values, "right") - 1, values)
        return self._lines.at(
            self._keys.searchsorted(search_keys(groups, values), "right") - 1, values
        )


class _TabulatedDistance:
    """Knots equally spaced in asinh((T(y) - centre) / deviation), so that no search is needed."""

    def __init__(self, n_groups: int) -> None:
        self._lines = _Lines(*np.empty((3, n_groups, _CELLS + 2)))
        self._centres, self._deviations, self._origins, self._widths = np.empty((4, n_groups))

    def fill(self, group: int, distribution: _Distribution) -> None:
        centre, deviation = distribution.centre, distribution.deviation or 1.0
        first, last = np.arcsinh((distribution.values[[0, -1]] - centre) / deviation)
        width = (last - first) / _CELLS or 1.0
        knots = centre + deviation * np.sinh(first + width * np.arange(_CELLS + 1))
        heights, gaps = distribution.distance(knots), np.diff(knots)
        slopes = np.divide(np.diff(heights), gaps, out=np.zeros(_CELLS), where=gaps > 0)
        self._lines.knots[group] = np.append(knots[0], knots)
        self._lines.heights[group] = np.append(heights[0], heights)
        self._lines.slopes[group] = np.concatenate([[-1.0], slopes, [1.0]])
        self._centres[group], self._deviations[group] = centre, deviation
        self._origins[group], self._widths[group] = first - width, width

    def __call__(self, groups: Ints | int, values: Floats) -> Floats:
        cells = values - self._centres[groups]
        cells /= self._deviations[groups]
        np.arcsinh(cells, out=cells)
        cells -= self._origins[groups]
        cells /= self._widths[groups]
        pieces = np.fmin(np.fmax(cells, 0, out=cells), _CELLS + 1, out=cells).astype(np.intp)
        pieces += groups * (_CELLS + 2)
        return self._lines.at(pieces, values)


@dataclass(frozen=True)
class MeanDistance:
    """Mean distances on the original scale. They are NaN in a group without mass."""

    value: Floats  # E|T(Y) - T(Y')| for two independent draws, (G,)
    is_binned: bool  # whether `value` comes from compressed atoms
    # Twice the mean of `distance`, less `value`, cancels binning to first order.
    error: Floats  # about what that leaves, (G,)
    _to_original: Callable[[Floats], Floats]
    _distance: Callable[[Ints | int, Floats], Floats]

    def distance(self, groups: Ints | None, y: Floats) -> Floats:
        """A_g(y) = E|T(y) - T(Y')|, with Y' drawn from the group that goes with each y."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._distance(0 if groups is None else groups, self._to_original(y))


def mean_distance(
    mixture: Mixture, to_original: Callable[[Floats], Floats], *, exact: bool = False
) -> MeanDistance:
    """Mean distances of T(Y), with Y from the mixture normalised to mass 1 in each group.

    With `exact`, the value is never binned. The result is not finite where T overflows.
    """
    n_groups, listed = mixture.pairs.n_groups, count_pairs(mixture) <= _MOST_LISTED
    with np.errstate(over="ignore", invalid="ignore"):
        distributions = _distributions(mixture, to_original, listed)
        value, error = np.zeros((2, n_groups))
        if listed and len(mixture.direct.values) <= _MOST_LISTED:
            kept = [each for each, _ in distributions]
            value[:] = [each.mean_difference for each in kept]
            return MeanDistance(value, False, error, to_original, _ExactDistance(kept))
        table = _TabulatedDistance(n_groups)
        for group, (distribution, binning) in enumerate(distributions):
            table.fill(group, distribution)
            value[group] = distribution.mean_difference
            if exact and not listed:
                value[group] = mean_difference(_all_atoms(mixture, group), to_original)
            elif not listed:
                tabulated = distribution.weights @ table(group, distribution.values)
                error[group] = 2 * abs(tabulated - value[group]) + binning
    return MeanDistance(value, not (listed or exact), error, to_original, table)


def count_pairs(mixture: Mixture) -> int:
    """The number of pairs of a distinct fitted value and a distinct residual, over all groups."""
    if mixture.imputed is None:
        return 0
    return int(np.count_nonzero(mixture.imputed.row_mass.weights)) * len(mixture.pairs.cases)


def _all_atoms(mixture: Mixture, group: int) -> list[OuterSum]:
    direct, imputed, rows = mixture.direct, mixture.imputed, _Rows.of(mixture, group)
    assert imputed is not None
    own = slice(*direct.bounds[group:][:2])
    residuals, masses = mixture.pairs.cases.residuals, imputed.case_mass.weights
    return [
        OuterSum(rows.fitted, rows.weights, residuals, masses, rows.spreads),
        OuterSum(np.zeros(1), np.ones(1), direct.values[own], direct.weights[own]),
    ]


def _distributions(
    mixture: Mixture, to_original: Callable[[Floats], Floats], listed: bool
) -> Iterator[tuple[_Distribution, float]]:
    """Each group's distribution, and about the error that binning leaves in its mean difference."""
    direct = mixture.direct
    for group, (rows, cases) in enumerate(_sides_by_group(mixture, listed)):
        own = slice(*direct.bounds[group:][:2])
        values, weights = _sorted_pairs(rows, cases, to_original)
        mass = weights.sum() + direct.weights[own].sum()
        if not mass:
            yield _Distribution(np.zeros(2), np.full(2, np.nan)), np.nan
            continue
        binning = 0.0
        if not listed:
            fewer, masses = _sorted_pairs(
                _thinned(rows), _thinned(_Rows(*cases, None))[:2], to_original
            )
            binning = _energy(np.append(values, fewer), np.append(weights, -masses) / mass)
        values = np.append(values, to_original(direct.values[own]))
        yield _Distribution(values, np.append(weights, direct.weights[own])), binning


def _sides_by_group(mixture: Mixture, listed: bool) -> Iterator[tuple[_Rows, _Side]]:
    """The fitted values and the residuals: all of them if `listed`, else a compression."""
    imputed, rows, cases = mixture.imputed, mixture.pairs.rows, mixture.pairs.cases
    nothing = np.empty(0), np.empty(0)
    if imputed is None:
        yield from [(_Rows(*nothing, None), nothing)] * mixture.pairs.n_groups
        return
    residuals = cases.residuals, imputed.case_mass.weights
    residual_rule = cache(partial(_compressed, *residuals))
    residual_deviation = _deviation(*residuals)
    for group, group_size in enumerate(np.diff(rows.runs.bounds[rows.bounds])):
        fitted, weights, spreads = own = _Rows.of(mixture, group)
        if listed or not len(fitted):
            yield own, residuals if len(fitted) else nothing
            continue
        pairs = _PAIRS_KEPT[bisect(_GROUP_SIZES, group_size)]
        of_errors = residual_deviation * (1.0 if spreads is None else spreads.mean())
        size = _row_points(pairs, _deviation(fitted, weights), of_errors, len(cases))
        own = _compressed_rows(own, size)
        # Powers of 2 let groups share a rule.
        yield own, residual_rule(2 ** round(np.log2(pairs / len(own.fitted))))


def _sorted_pairs(rows: _Rows, cases: _Side, to_original: Callable[[Floats], Floats]) -> _Side:
    errors = cases[0] if rows.spreads is None else np.outer(rows.spreads, cases[0])
    order, values = sort_with_order((rows.fitted[:, None] + errors).ravel())
    return to_original(values), np.multiply.outer(rows[1], cases[1]).take(order)


def _thinned(side: _Rows) -> _Rows:
    order, values = sort_with_order(side.fitted)
    return _compressed_rows(side.take(order), max(len(values) // _THINNING, _FEWEST_POINTS // 2))


def _compressed_rows(rows: _Rows, size: int) -> _Rows:
    """Rows of unequal spread are first put in classes, each of one sign and of its mean spread."""
    if rows.spreads is None:
        return _Rows(*_compressed(rows.fitted, rows.weights, size), None)
    if len(rows.fitted) <= size:
        return rows
    count, logarithms, parts = round(2 * np.sqrt(size)), np.log(rows.spreads), []
    # Half the edges follow the ranks, and half the range, which reaches into the tails.
    by_rank = np.quantile(logarithms, np.linspace(0, 1, count // 2 + 1))
    edges = np.append(by_rank, np.linspace(by_rank[0], by_rank[-1], count // 2 + 1))
    classes = 2 * np.sort(edges).searchsorted(logarithms) + (rows.weights > 0)
    members = [each for each in rows_by(classes) if len(each)]
    for own in members:
        share = max(size * len(own) // len(classes), size // len(members), 4)
        fitted, weights = _compressed(rows.fitted[own], rows.weights[own], share)
        spread = np.average(rows.spreads[own], weights=rows.weights[own])
        parts.append((fitted, weights, np.full(len(fitted), spread)))
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _energy(values: Floats, gaps: Floats) -> float:
    """The energy distance 2 int (F - G)^2, from the atoms of F - G."""
    order = np.argsort(values, kind="stable")
    return float(2 * gaps[order[:-1]].cumsum() ** 2 @ np.diff(values[order]))


def _deviation(values: Floats, weights: Floats) -> float:
    """The mean absolute deviation."""
    shares = np.abs(weights) / np.abs(weights).sum()
    return float(shares @ np.abs(values - shares @ values))


def _row_points(pairs: int, row_deviation: float, residual_deviation: float, n_cases: int) -> int:
    """Share out the pairs so that points lie about equally close on both sides."""
    most = pairs // min(_FEWEST_POINTS, n_cases)
    even = np.sqrt(pairs * row_deviation / residual_deviation) if residual_deviation else most
    return int(min(max(even, pairs // n_cases, _FEWEST_POINTS), most))


def _compressed(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """About `size` weighted points for the sorted `values`, for each sign of nonzero `weights`.

    The values are cut into bins that are fine in the tails, and each bin is replaced by its
    two-point Gauss rule. That keeps three moments in every bin, so that neither the spread of the
    values nor the curvature of a function of them is lost.
    """
    positive = weights > 0
    if positive.all():
        return _compressed_positive(values, weights, size)
    plus = _compressed_positive(values[positive], weights[positive], size)
    minus = _compressed_positive(values[~positive], -weights[~positive], size)
    return np.append(plus[0], minus[0]), np.append(plus[1], -minus[1])


def _compressed_positive(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    if len(values) <= size:
        return values, weights
    below, above = cumulated(weights)[:-1], cumulated(weights[::-1])[-2::-1]
    width = 4 * np.log(len(values)) / size  # log odds span 2 log(len), and a bin gives 2 points
    starts = tail_bin_starts(below, above, weights, width)
    # No bin spans a gap that makes up much of the mean difference, as between two heaps.
    gaps = np.diff(values) * below[1:] * above[:-1]
    starts[1:] |= gaps > 4 * gaps.sum() / size
    return _gauss_rules(values, weights, np.flatnonzero(starts))


def _gauss_rules(values: Floats, weights: Floats, firsts: Ints) -> tuple[Floats, Floats]:
    """Two points for each bin, with the bin's mass, mean, variance and skewness."""
    sizes = np.diff(firsts, append=len(values))
    mass = np.add.reduceat(weights, firsts)
    shares = weights / np.repeat(mass, sizes)
    start, length = values[firsts], values[firsts + sizes - 1] - values[firsts]
    places = (values - np.repeat(start, sizes)) / np.repeat(np.where(length > 0, length, 1), sizes)
    mean = np.add.reduceat(shares * places, firsts)
    places -= np.repeat(mean, sizes)
    squares = shares * places**2
    variance, third = np.add.reduceat(squares, firsts), np.add.reduceat(squares * places, firsts)
    varied = variance > 0
    # The offsets from the mean are the roots of u^2 - (third / variance) u - variance.
    middle = third[varied] / variance[varied] / 2
    radius = np.sqrt(middle**2 + variance[varied])
    nodes = start[varied] + length[varied] * (mean[varied] + middle + np.outer([-1, 1], radius))
    masses = mass[varied] * (1 + np.outer([1, -1], middle / radius)) / 2
    return np.append(nodes, start[~varied]), np.append(masses, mass[~varied])
