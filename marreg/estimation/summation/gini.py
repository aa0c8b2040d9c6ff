"""Gini's mean difference E|T(Y) - T(Y')| of a mixture, and the mean distance from any point.

Small problems list every atom. Otherwise the fitted values and the residuals are each cut into
bins that are fine in the tails, and a bin is replaced by its two-point Gauss rule. That keeps
three moments in every bin, so that neither spread nor the curvature of T is lost.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from marreg._typing import Floats, Ints
from marreg.estimation.summation.mixture import Mixture
from marreg.estimation.summation.sorting.segments import cumulated, search_keys, tail_bin_starts

# Up to this many distinct pairs, over all groups, are listed.
_MOST_LISTED = 1 << 15
# Pairs kept for a group: so many for each of its rows or complete cases, between two limits.
_PAIRS_PER_VALUE = 4
_FEWEST_PAIRS, _MOST_PAIRS = 1 << 13, 1 << 18
# Cells in the table of a group's mean distance.
_CELLS = 1024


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
        order = np.argsort(values)
        self.values, self.weights = values[order], weights[order] / weights.sum()
        below = cumulated(self.weights)
        self.centre = self.values[np.argmax(below[1:] >= 0.5)]
        offsets = self.values - self.centre  # so that a distant origin costs no digits
        moments = cumulated(self.weights * offsets)
        # Past the first i atoms, the mean distance from t is a line in t - centre.
        self.slopes, self._intercepts = 2 * below - 1, moments[-1] - 2 * moments
        self.spread = float(np.abs(self.weights * offsets).sum())
        self.mean_difference = 2 * (below[1:-1] * (1 - below[1:-1])) @ np.diff(self.values)

    def distance(self, points: Floats) -> Floats:
        passed = self.values.searchsorted(points)
        return self._intercepts[passed] + self.slopes[passed] * (points - self.centre)


class _ExactDistance:
    """A knot at every atom."""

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
    """Knots equally spaced in asinh((T(y) - centre) / spread), so that no search is needed."""

    def __init__(self, n_groups: int) -> None:
        self._lines = _Lines(*np.empty((3, n_groups, _CELLS + 2)))
        self._centres, self._spreads, self._origins, self._widths = np.empty((4, n_groups))

    def fill(self, group: int, distribution: _Distribution) -> None:
        centre, spread = distribution.centre, distribution.spread or 1.0
        first, last = np.arcsinh((distribution.values[[0, -1]] - centre) / spread)
        width = (last - first) / _CELLS or 1.0
        knots = centre + spread * np.sinh(first + width * np.arange(_CELLS + 1))
        heights, gaps = distribution.distance(knots), np.diff(knots)
        slopes = np.divide(np.diff(heights), gaps, out=np.zeros(_CELLS), where=gaps > 0)
        self._lines.knots[group] = np.append(knots[0], knots)
        self._lines.heights[group] = np.append(heights[0], heights)
        self._lines.slopes[group] = np.concatenate([[-1.0], slopes, [1.0]])
        self._centres[group], self._spreads[group] = centre, spread
        self._origins[group], self._widths[group] = first - width, width

    def __call__(self, groups: Ints | int, values: Floats) -> Floats:
        cells = values - self._centres[groups]
        cells /= self._spreads[groups]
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
    _to_original: Callable[[Floats], Floats]
    _distance: Callable[[Ints | int, Floats], Floats]

    def distance(self, groups: Ints | None, y: Floats) -> Floats:
        """A_g(y) = E|T(y) - T(Y')|, with Y' drawn from the group that goes with each y."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._distance(0 if groups is None else groups, self._to_original(y))


def mean_distance(mixture: Mixture, to_original: Callable[[Floats], Floats]) -> MeanDistance:
    """Mean distances of T(Y), with Y from the mixture normalised to mass 1 in each group.

    The result is not finite where T overflows.
    """
    imputed, n_groups = mixture.imputed, mixture.pairs.n_groups
    pairs = (
        0
        if imputed is None
        else np.count_nonzero(imputed.row_mass.weights) * len(mixture.pairs.cases)
    )
    listed = int(pairs) <= _MOST_LISTED
    with np.errstate(over="ignore", invalid="ignore"):
        distributions = (
            _Distribution(to_original(values), weights) if weights.sum() else _undefined()
            for values, weights in _atoms_by_group(mixture, listed)
        )
        if listed and len(mixture.direct.values) <= _MOST_LISTED:
            kept = list(distributions)
            value = np.array([each.mean_difference for each in kept])
            return MeanDistance(value, to_original, _ExactDistance(kept))
        value, table = np.empty(n_groups), _TabulatedDistance(n_groups)
        for group, distribution in enumerate(distributions):
            value[group] = distribution.mean_difference
            table.fill(group, distribution)
    return MeanDistance(value, to_original, table)


def _undefined() -> _Distribution:
    return _Distribution(np.zeros(2), np.full(2, np.nan))


def _atoms_by_group(mixture: Mixture, listed: bool) -> Iterator[tuple[Floats, Floats]]:
    """The values and weights of each group: all of them if `listed`, else a compression."""
    direct, imputed, cases = mixture.direct, mixture.imputed, mixture.pairs.cases
    if imputed is None:
        for start, stop in zip(direct.bounds[:-1], direct.bounds[1:], strict=True):
            yield direct.values[start:stop], direct.weights[start:stop]
        return
    case_weights = imputed.case_mass.weights
    residual_rule = cache(lambda size: _compressed(cases.residuals, case_weights, size))
    for group in range(mixture.pairs.n_groups):
        rows, own = slice(*mixture.pairs.rows.bounds[group:][:2]), slice(*direct.bounds[group:][:2])
        fitted, weights = mixture.pairs.rows.fitted[rows], imputed.row_mass.weights[rows]
        fitted, weights = fitted[weights != 0], weights[weights != 0]
        residuals, masses = cases.residuals, case_weights
        if not listed:
            share = max(len(fitted), len(cases) // mixture.pairs.n_groups)
            budget = min(max(_PAIRS_PER_VALUE * share, _FEWEST_PAIRS), _MOST_PAIRS)
            fitted, weights = _compressed_by_sign(fitted, weights, int(np.sqrt(budget)))
            # Sizes in steps of a quarter octave let groups share a rule.
            size = 2 ** (np.floor(4 * np.log2(budget / max(len(fitted), 1))) / 4)
            residuals, masses = residual_rule(int(size))
        yield (
            np.append(np.add.outer(fitted, residuals), direct.values[own]),
            np.append(np.multiply.outer(weights, masses), direct.weights[own]),
        )


def _compressed_by_sign(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """A Gauss rule needs positive weights, so each sign gets its own."""
    positive = weights > 0
    if positive.all():
        return _compressed(values, weights, size)
    plus = _compressed(values[positive], weights[positive], size)
    minus = _compressed(values[~positive], -weights[~positive], size)
    return np.append(plus[0], minus[0]), np.append(plus[1], -minus[1])


def _compressed(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """About `size` weighted points that stand for the sorted `values`."""
    if len(values) <= size:
        return values, weights
    below, above = cumulated(weights)[:-1], cumulated(weights[::-1])[-2::-1]
    width = 4 * np.log(len(values)) / size  # log odds span 2 log(len), and a bin gives 2 points
    firsts = np.flatnonzero(tail_bin_starts(below, above, weights, width))
    return _gauss_rules(values, weights, firsts)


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
