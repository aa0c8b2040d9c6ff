"""Derivatives of black-box functions, with a step chosen for each parameter from the values.

A step in proportion to the parameter fails when that is 0, or is a location near 1e6. Here five
equally spaced values give a fourth-order derivative and an estimate of its error, and the step
moves until that error is small. Steps are powers of two, so that adding them rounds nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marreg._typing import Floats
from marreg.least_squares.curve import Bounds
from marreg.least_squares.orthonormal_basis import gram_root, spectrum_of

DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)

# With a larger relative error, a trial says only whether its step is far too short or too long.
_INFORMATIVE = 1e-2
_MOST_TRIALS = 20
# In powers of two: the longest move between trials, and the shortest worth making.
_LONGEST_JUMP = 16
_SHORTEST_JUMP = 2

# A combination of columns is differentiated afresh if it cancels to below the first share of their
# length, and their errors then exceed the second share of what is left.
_CANCELS = 1e-2
_ACCURATE = 1e-7


def _stencil(offsets: list[int]) -> tuple[Floats, Floats]:
    """The offsets, (4, 1), and 12 times the weights that give derivatives 1, 3 and 4, (3, 4)."""
    column = np.array(offsets, dtype=np.float64)[:, None]
    taylor = column ** [1, 2, 3, 4] / [1, 2, 6, 24]
    # Whole numbers, so that an even function cancels exactly.
    return column, np.rint(12 * np.linalg.inv(taylor)[[0, 2, 3]])


# Central first; one-sided beside a bound or the edge of the function's domain.
_STENCILS = [_stencil([-1, 1, -2, 2]), _stencil([1, 2, 3, 4]), _stencil([-1, -2, -3, -4])]


def numerical_jacobian(
    f: Callable[[Floats], Any], params: Floats, bounds: Bounds | None = None
) -> Floats:
    """The derivatives of f, (rows, p), from values within the bounds; NaN where f is not finite."""
    params = np.asarray(params, dtype=np.float64)
    with np.errstate(all="ignore"):
        centre = np.array(f(params.copy()), dtype=np.float64)
        finite = np.isfinite(centre)
        if finite.all():
            return _jacobian(f, params, centre, bounds)
        jacobian = np.full((len(centre), len(params)), np.nan)
        if finite.any():
            jacobian[finite] = _jacobian(lambda at: f(at)[finite], params, centre[finite], bounds)
        return jacobian


def precision_of(
    f: Callable[[Floats], Any], params: Floats, values: Floats, bounds: Bounds | None
) -> float:
    """The relative rounding error of `values` = f(params), which may be widened float32."""
    if not _fits_single(values):
        return DOUBLE
    # Round parameters can give round values in double precision too.
    nudged = params + np.where(params == 0, 1.0, params) * (1e-9 / math.pi)
    if bounds is not None:
        nudged = np.clip(nudged, bounds.lower, bounds.upper)
    return SINGLE if _fits_single(np.asarray(f(nudged))) else DOUBLE


def _fits_single(values: Floats) -> bool:
    first = float(values[0])
    return float(np.float32(first)) == first and np.array_equal(values.astype(np.float32), values)


@dataclass(frozen=True)
class _Trial:
    """A derivative from the step 2**exponent, with its relative error.

    `jump` is the change of exponent that it suggests; `flat` says that the values did not move.
    """

    exponent: int
    derivative: Floats | float
    error: float
    jump: int
    flat: bool = False


@dataclass(frozen=True)
class _Line:
    """f along `direction` from `params`, where its values are `centre`."""

    f: Callable[[Floats], Any]
    params: Floats
    centre: Floats
    bounds: Bounds | None
    precision: float
    direction: Floats
    # Rounding the parameters blurs the position on the line by `precision` times this.
    position: float = 0.0

    @property
    def target(self) -> float:
        """The relative error that is good enough: the best a plain central difference can do."""
        return self.precision ** (2 / 3)

    def trial(self, exponent: int) -> _Trial:
        for offsets, weights in _STENCILS:
            points = self.params + offsets * (2.0**exponent * self.direction)
            if self.bounds is None or self.bounds.contain(points):
                changes = np.empty((4, len(self.centre)))
                for row, point in enumerate(points):
                    changes[row] = self.f(point)
                changes -= self.centre
                if (largest := float(np.abs(changes).max())) < 1e300:  # False for NaN too.
                    return self._judge(exponent, weights @ changes / 12, largest)
        return _Trial(exponent, np.nan, math.inf, -_LONGEST_JUMP // 2)

    def _judge(self, exponent: int, differences: Floats, largest: float) -> _Trial:
        step = 2.0**exponent
        if largest == 0:
            registered = step > 100 * self.precision * self.position
            return _Trial(exponent, 0.0, math.inf, _LONGEST_JUMP, flat=registered)
        scaled, level = differences / largest, self.centre / largest
        first, third, fourth = np.sqrt(np.einsum("ij,ij->i", scaled, scaled)).tolist()
        first = max(first, 1e-100)
        rounding = self.precision * (math.sqrt(level @ level) + first * (1 + self.position / step))
        # The fourth difference shows curvature, kinks and noise alike (noise 8 times magnified).
        # It vanishes for an odd function, where the third stands in.
        roughness = fourth / 8 + third * min(third / first, 1.0) / 4
        error = (rounding + roughness) / first
        # Rounding falls as 1/step and roughness as step**3; aim an eighth below the target.
        excess = math.log2(8 * error / self.target)
        jump = _clamp(excess) if roughness <= 2 * rounding else -_clamp(excess / 3)
        return _Trial(exponent, differences[0] / step, error, jump)


def _clamp(jump: float) -> int:
    return round(min(max(jump, _SHORTEST_JUMP), _LONGEST_JUMP))


def _jacobian(
    f: Callable[[Floats], Any], params: Floats, centre: Floats, bounds: Bounds | None
) -> Floats:
    precision = precision_of(f, params, centre, bounds)
    jacobian = np.empty((len(centre), len(params)), order="F")
    trials = []
    for k, axis in enumerate(np.eye(len(params))):
        size = abs(float(params[k]))
        line = _Line(f, params, centre, bounds, precision, axis, size)
        trials.append(_partial(line, size if 1e-100 < size < 1e200 else 1.0))
        jacobian[:, k] = trials[k].derivative
    if len(params) > 1 and all(trial.error < _INFORMATIVE for trial in trials):
        _sharpen(jacobian, line, trials)
    return jacobian


def _partial(line: _Line, size: float) -> _Trial:
    best = _best_trial(line, line.precision**0.25 * size)
    # Noise, an ODE solver's say, can swamp the first step and pass for a step that is too long.
    if best.error >= _INFORMATIVE:
        long_step = size / 16
        if line.trial(round(math.log2(long_step))).error < _INFORMATIVE:
            return _best_trial(line, long_step)
    return best


def _sharpen(jacobian: Floats, line: _Line, trials: list[_Trial]) -> None:
    """Correct, in place, the combinations of columns that nearly cancel.

    In exp(a + b x) with x near 1e6 the two columns agree to six digits, and the standard errors
    rest on what is left. A long step along that valley measures it without the cancellation.
    """
    root = gram_root(jacobian)
    if not np.isfinite(root).all():
        return
    spectrum = spectrum_of(root)
    errors = np.array([trial.error for trial in trials])
    steps = 2.0 ** np.array([trial.exponent for trial in trials])
    for singular, unit in zip(spectrum.singular, spectrum.directions, strict=True):
        inherited = float(np.linalg.norm(errors * unit))
        if not 0 < singular < min(_CANCELS, inherited / _ACCURATE):
            continue
        direction = unit / spectrum.lengths
        position = float(np.abs(line.params * unit) @ spectrum.lengths) / max(singular, inherited)
        valley = replace(line, direction=direction, position=position)
        trial = _best_trial(valley, float(np.min(steps / np.abs(direction))), _ACCURATE / 10)
        if trial.error < min(_INFORMATIVE, inherited / singular / 4):
            jacobian += np.outer(trial.derivative - jacobian @ direction, unit * spectrum.lengths)


def _best_trial(line: _Line, first_step: float, enough: float = 0.0) -> _Trial:
    """Search the exponent of the step, between those known to be too short and too long."""
    short, long, flat = -1000, 1000, False
    trial = best = line.trial(round(math.log2(min(max(first_step, 1e-290), 1e290))))
    for _ in range(_MOST_TRIALS):
        if best.error <= max(line.target, enough):
            break
        flat = flat or trial.flat
        guide = best if best.error < _INFORMATIVE else trial
        if guide.error >= _INFORMATIVE:
            short, long = (guide.exponent, long) if guide.jump > 0 else (short, guide.exponent)
        exponent = _next_exponent(guide, short, long)
        if exponent is None:
            break
        trial = line.trial(exponent)
        best, worse = (trial, best) if trial.error < best.error else (best, trial)
        if best.error < _INFORMATIVE:
            if worse.exponent < best.exponent:
                short = max(short, worse.exponent)
            else:
                long = min(long, worse.exponent)
    # Constant nearby and rough further out is a plateau or a step, whose slope is 0.
    return replace(best, derivative=0.0) if flat and best.error > 10 * _INFORMATIVE else best


def _next_exponent(guide: _Trial, short: int, long: int) -> int | None:
    """Follow the guide, at most halfway to the limit; turn round if there is no room."""
    for jump in (guide.jump, -guide.jump):
        room = (long - guide.exponent if jump > 0 else guide.exponent - short) // 2
        if room >= _SHORTEST_JUMP:
            return guide.exponent + max(-room, min(jump, room))
    return None
