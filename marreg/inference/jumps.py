"""The slope of E h in a number that h reads, where h may jump as that number moves.

A smooth h has a derivative on each row. A jump adds its size times the density of the rows that it
passes, which only a difference over a wide window can measure. Throughout, h is a function of the
number's place in that window, from -1 to 1, and gives (rows, k) values for k components.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from marreg._typing import Floats

_SMOOTH_STEP = 1e-3
_ONE_SIDED_STEP = 1e-4
_OFF_CENTRE = 0.00271  # a quantile is itself a response, so h jumps at the very centre
_PARTS = 8
_ROUNDING = 16 * float(np.finfo(float).eps) / _ONE_SIDED_STEP
# Gauss and Lobatto's rule for the mean of a function from -1 to 1: its nodes and their weights.
_NODES = (-1.0, -((3 / 7) ** 0.5), 0.0, (3 / 7) ** 0.5, 1.0)
_WEIGHTS = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)
_SIMPSON_ERROR = 0.2  # of a slope; up to this, Lobatto's rule is within about 1%


@dataclass(frozen=True)
class Quotient:
    """The difference quotient for one component of h."""

    step: float = _SMOOTH_STEP
    jumps: bool = False
    is_mixed: bool = False  # whether it also changes between its jumps

    @property
    def places(self) -> list[float]:
        """The places in the window at which h must be evaluated."""
        if not self.is_mixed:
            return [-self.step, self.step]
        sides = (-_ONE_SIDED_STEP, 0.0, _ONE_SIDED_STEP)
        return [node * self.step + side for node in _NODES for side in sides]

    def __call__(self, h: Mapping[float, Floats]) -> Floats:
        chord = (h[self.step] - h[-self.step]) / (2 * self.step)
        if not self.is_mixed:
            return chord
        # The chord has the smooth part's mean derivative, which the one at the centre replaces.
        slopes = [_derivative(h, node * self.step) for node in _NODES]
        return chord + slopes[2] - np.tensordot(_WEIGHTS, slopes, 1)


def row_slopes(quotients: Sequence[Quotient], h: Mapping[float, Floats]) -> Floats:
    """Each component's quotient on each row. Their mean estimates the slope of E h."""
    found = {quotient: quotient(h) for quotient in set(quotients)}
    return np.column_stack([found[quotient][:, k] for k, quotient in enumerate(quotients)])


def _derivative(h: Mapping[float, Floats], at: float) -> Floats:
    """The smaller of the one-sided quotients, since a jump spoils only one of them."""
    left, right = h[at] - h[at - _ONE_SIDED_STEP], h[at + _ONE_SIDED_STEP] - h[at]
    return np.where(np.abs(left) < np.abs(right), left, right) / _ONE_SIDED_STEP


def choose_quotients(h: Callable[[float], Floats], distance: float) -> list[Quotient]:
    """A difference quotient for each component, chosen from h on trial rows.

    The number lies at this `distance` from 0, in the window's units.
    """

    @cache
    def with_slope(place: float) -> Floats:
        value = np.array(h(place + _OFF_CENTRE))
        return np.array(
            [value, (h(place + _OFF_CENTRE + _ONE_SIDED_STEP) - value) / _ONE_SIDED_STEP]
        )

    return [
        _TrialValues(with_slope, component, distance).quotient()
        for component in range(with_slope(0.0).shape[2])
    ]


@dataclass(frozen=True)
class _TrialValues:
    """One component of h, on the trial rows."""

    with_slope: Callable[[float], Floats]  # h and its derivative at a place, (2, rows, k)
    component: int
    distance: float

    def quotient(self) -> Quotient:
        step = 1.0
        while step > _SMOOTH_STEP and self._moves(0.0) and not self._is_resolved(step):
            step /= 2
        if step <= _SMOOTH_STEP or not self._jumps(step):
            return Quotient()
        return Quotient(step, True, any(map(self._moves, (-step, 0.0, step))))

    def _at(self, place: float) -> Floats:
        return self.with_slope(place)[:, :, self.component]

    def _moves(self, place: float) -> bool:
        """Whether h changes here on more rows than jumps within the small step would explain."""
        return bool(np.mean(np.abs(self._at(place)[1]) > 0) > 10 * _ONE_SIDED_STEP)

    def _is_resolved(self, step: float) -> bool:
        """Whether some rows are smooth across the window. None are if it nears the pole of 1/m."""
        (first, left), (_, centre), (last, right) = map(self._at, (-step, 0.0, step))
        error = np.abs((last - first) / (2 * step) - (left + 4 * centre + right) / 6)
        is_smooth = error <= _SIMPSON_ERROR * np.abs(centre)
        return bool(np.mean(is_smooth[np.abs(centre) > 0]) > 0.1)

    def _jumps(self, step: float) -> bool:
        """Whether h jumps.

        A jump keeps its size in a part of the window, where any other excess shrinks.
        """
        value, slope = np.abs(self._at(0.0))
        noise = _ROUNDING * (_largest(value) + self.distance * _largest(slope))
        least = max(self._excess(-step, step) / _PARTS, noise)
        ends = np.linspace(-step, step, _PARTS + 1).tolist()
        # A jump at the very centre would ruin the small step, so no kink may hide it.
        parts = [(-2 * _OFF_CENTRE, 0.0), *itertools.pairwise(ends)]
        return any(self._excess(*part) > least for part in parts)

    def _excess(self, low: float, high: float) -> float:
        """The largest change that the slopes at the two ends do not explain.

        The chord of a line, a kink or a convex curve lies between them, however steep they are.
        """
        (first, left), (last, right) = self._at(low), self._at(high)
        chord = (last - first) / (high - low)
        beyond = np.maximum(chord - np.maximum(left, right), np.minimum(left, right) - chord)
        return (high - low) * _largest(beyond)


def _largest(values: Floats) -> float:
    """The largest of the finite values and 0."""
    return float(np.max(values, where=np.isfinite(values), initial=0.0))
