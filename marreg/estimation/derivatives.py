"""Derivatives of black-box functions, with a step chosen for each parameter from the values.

A step in proportion to the parameter fails when that is 0, or is a location near 1e6. Here five
equally spaced values give a fourth-order derivative and an estimate of its error, and the step
moves until that error is small. Steps are powers of two, so that adding them rounds nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from marreg._typing import Floats
from marreg.estimation.curve import Bounds

_DOUBLE = float(np.finfo(np.float64).eps)
_SINGLE = float(np.finfo(np.float32).eps)

# With a larger relative error, a trial says only whether its step is far too short or too long.
_INFORMATIVE = 1e-2
_MOST_TRIALS = 20
# In powers of two: the longest move between trials, and the shortest worth making.
_LONGEST_JUMP = 16
_SHORTEST_JUMP = 2


def _stencil(offsets: list[int]) -> tuple[list[int], Floats]:
    """The offsets, and weights that turn the changes there into derivatives 1, 3 and 4."""
    taylor = [
        [offset**order / math.factorial(order) for order in range(1, 5)] for offset in offsets
    ]
    # The weights are multiples of 1/12. Keeping them whole lets an even function cancel exactly.
    return offsets, np.round(12 * np.linalg.inv(taylor)[[0, 2, 3]])


# Central first; one-sided beside a bound or the edge of the function's domain.
_STENCILS = [_stencil([-1, 1, -2, 2]), _stencil([1, 2, 3, 4]), _stencil([-1, -2, -3, -4])]


def numerical_jacobian(
    f: Callable[[Floats], Any], params: Floats, bounds: Bounds | None = None
) -> Floats:
    """The derivatives of f, (rows, p), from values within the bounds; NaN where f is not finite."""
    params = np.asarray(params, dtype=np.float64)
    with np.errstate(all="ignore"):
        centre = np.array(f(params.copy()), dtype=np.float64)
        jacobian = np.full((len(centre), len(params)), np.nan, order="F")
        finite = np.isfinite(centre)
        if finite.any():
            rows = slice(None) if finite.all() else finite
            for k in range(len(params)):
                limits = (-np.inf, np.inf) if bounds is None else (bounds.lower[k], bounds.upper[k])
                section = _Section(
                    lambda at: np.asarray(f(at))[rows], params, k, centre[rows], limits
                )
                jacobian[rows, k] = _derivative(section)
    return jacobian


def precision_of(values: Floats) -> float:
    """The relative rounding error of values, which may have been widened from float32."""
    first = float(values.flat[0])
    if not abs(first) < 1e38 or float(np.float32(first)) != first:
        return _DOUBLE
    with np.errstate(over="ignore"):
        return _SINGLE if np.array_equal(values.astype(np.float32), values) else _DOUBLE


@dataclass(frozen=True)
class _Trial:
    """A derivative from the step 2**exponent; `jump` is the change of exponent it suggests."""

    exponent: int
    derivative: Floats | float
    error: float
    jump: int
    good_enough: bool = False
    flat: bool = False


@dataclass(frozen=True)
class _Section:
    """f as a function of parameter k alone."""

    f: Callable[[Floats], Any]
    params: Floats
    k: int
    centre: Floats
    limits: tuple[float, float]

    def trial(self, exponent: int) -> _Trial:
        step, origin = 2.0**exponent, float(self.params[self.k])
        for offsets, weights in _STENCILS:
            points = [origin + offset * step for offset in offsets]
            if self.limits[0] <= min(points) and max(points) <= self.limits[1]:
                values = np.array([self._at(point) for point in points], dtype=np.float64)
                if np.isfinite(values).all():
                    return self._judge(exponent, values, weights)
        return _Trial(exponent, np.nan, math.inf, -_LONGEST_JUMP // 2)

    def _at(self, point: float) -> Floats:
        moved = self.params.copy()
        moved[self.k] = point
        return np.array(self.f(moved))  # A copy, as f may write every result to one buffer.

    def _judge(self, exponent: int, values: Floats, weights: Floats) -> _Trial:
        step, precision = 2.0**exponent, precision_of(values)
        changes = values - self.centre
        largest = float(np.abs(changes).max())
        size = abs(float(self.params[self.k]))
        if largest == 0:
            # Flat means that the step was long enough to register in the parameter itself.
            flat = step > 100 * precision * size
            return _Trial(exponent, 0.0, math.inf, _LONGEST_JUMP, flat=flat)
        differences = weights @ changes / 12
        scaled = differences / largest
        first, third, fourth = np.sqrt((scaled * scaled).sum(axis=1)).tolist()
        level = self.centre / largest
        rounding = precision * (math.sqrt(level @ level) + first * size / step)
        # The fourth difference shows curvature, kinks and noise alike (noise 8 times magnified).
        # It vanishes for an odd function, where the third stands in.
        first = max(first, 1e-100)
        roughness = fourth / 8 + third * min(third / first, 1.0) / 4
        error = (rounding + roughness) / first
        target = precision ** (2 / 3)
        if roughness <= 2 * rounding:
            jump = _clamp(math.log2(8 * error / target))
        else:
            jump = -_clamp(math.log2(8 * error / target) / 3)
        return _Trial(exponent, differences[0] / step, error, jump, good_enough=error <= target)


def _clamp(jump: float) -> int:
    return round(min(max(jump, _SHORTEST_JUMP), _LONGEST_JUMP))


def _derivative(section: _Section) -> Floats | float:
    """Search the exponent of the step, between those known to be too short and too long."""
    size = abs(float(section.params[section.k]))
    first_step = precision_of(section.centre) ** 0.25 * (size if 1e-100 < size < 1e200 else 1.0)
    trial = best = section.trial(round(math.log2(first_step)))
    short, long, flat = -1000, 1000, False
    for _ in range(_MOST_TRIALS):
        if best.good_enough:
            break
        flat = flat or trial.flat
        guide = best if best.error < _INFORMATIVE else trial
        if guide.error >= _INFORMATIVE:
            short, long = (guide.exponent, long) if guide.jump > 0 else (short, guide.exponent)
        exponent = _next_exponent(guide, short, long)
        if exponent is None:
            break
        trial = section.trial(exponent)
        best, worse = (trial, best) if trial.error < best.error else (best, trial)
        if best.error < _INFORMATIVE:
            if worse.exponent < best.exponent:
                short = max(short, worse.exponent)
            else:
                long = min(long, worse.exponent)
    # Constant nearby and rough further out is a plateau or a step, whose slope is 0.
    return 0.0 if flat and best.error > 10 * _INFORMATIVE else best.derivative


def _next_exponent(guide: _Trial, short: int, long: int) -> int | None:
    """Follow the guide, at most halfway to the limit; turn round if there is no room."""
    for jump in (guide.jump, -guide.jump):
        room = (long - guide.exponent if jump > 0 else guide.exponent - short) // 2
        if room >= _SHORTEST_JUMP:
            return guide.exponent + max(-room, min(jump, room))
    return None
