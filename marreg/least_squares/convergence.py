"""Whether the place where a descent stopped is a minimum, and of which kind."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import optimize

from marreg._typing import Bools, Floats
from marreg.least_squares.curve import Bounds
from marreg.least_squares.levenberg_marquardt import descend
from marreg.least_squares.orthonormal_basis import COLLINEAR, spectrum_of
from marreg.least_squares.sum_of_squares import Point, SumOfSquares

# A fit has converged when a Gauss-Newton step would move it by less than this many standard
# errors. Exact derivatives end near 1e-11; the margin is for noisy and float32 functions.
CONVERGED = 1e-3

# No derivative that is fit for use has an error as large as this singular value.
_CLEARLY_IDENTIFIED = 1e-3


@dataclass(frozen=True)
class Minimum:
    """The end of a descent.

    `kind` is "regular" (the gradient of the sum of squares vanishes, apart from bounds), "corner"
    (a minimum at a kink), "fold" (the curve's own derivative in parameter `folded` vanishes),
    "degenerate" (collinear derivatives) or "unfinished". `offset` is the Gauss-Newton step that
    remains, in standard errors; `tolerance` is the singular value that counts as zero.
    """

    point: Point
    kind: Literal["regular", "corner", "fold", "degenerate", "unfinished"]
    offset: float
    tolerance: float
    folded: int | None = None

    @property
    def converged(self) -> bool:
        return self.kind not in ("degenerate", "unfinished")


def minimise(problem: SumOfSquares, start: Point, most_steps: int = 1000) -> Minimum:
    """Descend as far as rounding allows, and classify the result."""
    found = _settle(problem, start, most_steps)
    if found.kind == "unfinished":
        # A fold is looked for first: a fresh descent would leap far along its tiny derivative.
        # Scales remembered from a poor start can stall a descent; a second begins afresh.
        found = _as_fold(problem, found) or _settle(problem, found.point, most_steps)
    if found.converged:
        return found
    for explain in (_as_fold, _as_corner, _as_noisy):
        if (explained := explain(problem, found)) is not None:
            return explained
    return found


def assess(problem: SumOfSquares, point: Point, held: Bools | None = None) -> Minimum:
    """Classify the point by Bates and Watts' relative offset, over the free parameters."""
    blocked = problem.blocked(point.params, point.downhill)
    held = blocked if held is None else held | blocked
    spectrum = spectrum_of(point.root, point.lengths)
    tolerance = COLLINEAR
    if COLLINEAR < spectrum.singular[-1] < _CLEARLY_IDENTIFIED:
        weakest = spectrum.directions[-1] / spectrum.lengths
        tolerance = max(tolerance, 3 * _derivative_noise(problem, point, weakest))
    free = spectrum_of(point.root * ~held, point.lengths) if held.any() else spectrum
    reach = float(np.linalg.norm(point.downhill * ~held @ free.whitener(tolerance)))
    offset = reach / point.sigma if reach else 0.0
    if spectrum.singular[-1] <= tolerance:
        return Minimum(point, "degenerate", offset, tolerance)
    # A remaining step is excused if it is within rounding, unless rounding has swamped the values
    # themselves.
    meaningful = point.rounding <= 0.01 * np.linalg.norm(point.values) or reach == 0
    converged = meaningful and reach <= CONVERGED * point.sigma + point.rounding
    return Minimum(point, "regular" if converged else "unfinished", offset, tolerance)


def _settle(problem: SumOfSquares, start: Point, most_steps: int, noise: float = 0.0) -> Minimum:
    end = descend(problem, start, most_steps=most_steps, tolerance=1e-12, noise=noise)
    return assess(problem, end)


def _as_noisy(problem: SumOfSquares, found: Minimum) -> Minimum | None:
    """Finish by the gradient where the function's own error, an ODE solver's say, hides gains."""
    if found.kind == "degenerate" or found.offset > 0.3:
        return None
    finished = _settle(problem, found.point, 20, noise=0.1 * found.point.sigma**2)
    return finished if finished.converged else None


def _derivative_noise(problem: SumOfSquares, point: Point, direction: Floats) -> float:
    """The error in J @ direction, from a second difference of J over a negligible distance.

    The distance is just enough to change how the values round. A true derivative does not
    notice; one that is only the noise of numerical differences is drawn anew.
    """
    nudge = 100 * point.rounding / point.lengths / np.sqrt(np.arange(2, len(direction) + 2))
    if problem.bounds is not None:
        room = np.minimum(point.params - problem.bounds.lower, problem.bounds.upper - point.params)
        nudge = np.minimum(nudge, room)
    sides = [problem.curve.jacobian(point.params + sign * nudge) @ direction for sign in (-1, 1)]
    second = problem.weigh(sides[0] + sides[1]) - 2 * point.jacobian @ direction
    noise = float(np.linalg.norm(second)) / math.sqrt(6)
    return min(noise, _CLEARLY_IDENTIFIED) if math.isfinite(noise) else 0.0


def _as_fold(problem: SumOfSquares, found: Minimum) -> Minimum | None:
    """Recognise a minimum such as cos(b x) at b = 0, where the curve turns back on itself.

    The estimate is put very slightly to one side, where the derivative has a direction.
    """
    point = found.point
    # A small change in the fit, so that only the curvature shows, but well clear of rounding.
    probe = min(1e-4 * point.sigma + 1e3 * point.rounding, 0.1 * point.sigma)
    # The offset is as small as rounding allows, and far smaller than the probe's step.
    share = max(1e-6, math.sqrt(min(point.rounding, 1e-3 * probe) / point.sigma))
    for k in range(len(point.params)):
        width = _fold_width(problem, point, k, probe)
        if width is None:
            continue
        held = np.arange(len(point.params)) == k
        params = point.params + held * math.copysign(share * width, point.params[k])
        pinned = _pin(problem, params, held)
        beside = pinned.point(pinned.fit(params))
        if beside is None:
            continue
        beside = descend(pinned, beside, most_steps=100, tolerance=1e-12)
        result = assess(problem, beside, held)
        if result.converged and _fold_width(problem, beside, k, probe) is not None:
            return replace(result, kind="fold", folded=k)
    return None


def _fold_width(problem: SumOfSquares, point: Point, k: int, probe: float) -> float | None:
    """If moving parameter k either way changes the fit alike and for the worse, its scale.

    The scale is the distance that moves the fitted values by one standard error.
    """
    axis = np.arange(len(point.params)) == k
    distance = abs(float(point.params[k])) or 1.0
    for _ in range(40):
        sides = [problem.fit(problem.clip(point.params + s * distance * axis)) for s in (-1, 1)]
        left, right = (side.resid - point.resid for side in sides)
        change = float(np.linalg.norm(left) + np.linalg.norm(right)) / 2
        if probe / 2 < change < 2 * probe:
            alike = np.linalg.norm(left - right) < change
            # Only a rise of first order is one that the other parameters cannot undo.
            worse = (left + right) @ point.resid > 0
            return distance * math.sqrt(point.sigma / change) if alike and worse else None
        factor = math.sqrt(probe / max(change, 1e-8 * probe)) if math.isfinite(change) else 0.0
        distance *= max(factor, 1e-2) if change < 10 * probe else 1e-1
    return None


def _pin(problem: SumOfSquares, params: Floats, held: Bools) -> SumOfSquares:
    limits = problem.bounds or Bounds(np.full(len(held), -np.inf), np.full(len(held), np.inf))
    pinned = Bounds(np.where(held, params, limits.lower), np.where(held, params, limits.upper))
    return replace(problem, bounds=pinned)


def _as_corner(problem: SumOfSquares, found: Minimum) -> Minimum | None:
    """Finish without derivatives at a kink, such as a break point that falls on a data value."""
    # A simplex can collapse on a ridge, so it alternates with descent until neither gains.
    for _ in range(6):
        before = found.point
        if found.kind != "unfinished" or not _has_kink(problem, before):
            return found if found.converged else None
        end = problem.point(problem.fit(_simplex(problem, before)))
        if end is None:
            return None
        found = _settle(problem, end, 100)
        gain = (before.ssr - found.point.ssr) / found.point.sigma**2
        if found.kind == "unfinished" and gain < CONVERGED**2:
            return replace(found, kind="corner")
    return None


def _standard_axes(point: Point) -> Floats:
    """Steps in the parameters, (p, p), that each move the fit by one standard error."""
    return spectrum_of(point.root).whitener(0.0) * point.sigma


def _simplex(problem: SumOfSquares, point: Point) -> Floats:
    """The parameters at which Nelder and Mead's method stops."""
    axes, count = _standard_axes(point), len(point.params)

    def params_at(move: Floats) -> Floats:
        return problem.clip(point.params + axes @ move)

    options = {
        "initial_simplex": 0.1 * np.eye(count + 1, count, -1),
        "xatol": 1e-7,
        "fatol": np.inf,
        "adaptive": count > 2,
    }
    result = optimize.minimize(
        lambda move: problem.fit(params_at(move)).ssr,
        np.zeros(count),
        method="Nelder-Mead",
        options=options,
    )
    return params_at(result.x)


def _has_kink(problem: SumOfSquares, point: Point) -> bool:
    """Whether the derivative jumps along the Gauss-Newton step: it changes as much near as far."""
    axes = _standard_axes(point)
    step = axes @ (point.downhill @ axes)
    step *= point.sigma / np.linalg.norm(point.root @ step)

    def change(distance: float) -> Floats:
        ahead, behind = (problem.clip(point.params + s * distance * step) for s in (1, -1))
        return np.abs(problem.curve.jacobian(ahead) @ step - problem.curve.jacobian(behind) @ step)

    near = change(1e-3)
    # Noise in the derivatives jumps too, but on every row.
    few_rows = np.median(near) < 0.02 * near.max()
    return bool(few_rows and 0.5 < change(1e-2).max() / near.max() < 4)
