"""Parameters that enter linearly: finding them from values alone, and profiling them out."""

from dataclasses import dataclass, field

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.curve import Bounds, Curve
from marreg.least_squares.sum_of_squares import SumOfSquares

# Any step gives a linear parameter's column. A long one stands clear of rounding in the rest of
# the curve whatever the units, and exposes a parameter that is only nearly linear.
_LONG_STEP = 2.0**40

# Loose enough for float32. A mistake costs only time, as the last descent assumes nothing.
_LINEAR = 1e-5


def linear_parameters(problem: SumOfSquares, probes: Floats) -> Bools:
    """A set of parameters in which the curve is jointly affine at most `probes`, (any, p)."""
    count = probes.shape[1]
    linear = np.zeros(count, dtype=bool)
    for k in range(count):
        alone = np.arange(count) == k
        if _affine(problem, alone, probes) and _affine(problem, linear | alone, probes):
            linear |= alone
    return linear


def _affine(problem: SumOfSquares, chosen: Bools, probes: Floats) -> bool:
    profile = Profile(problem, chosen)
    count = np.count_nonzero(chosen)
    votes = []
    for probe in probes:
        offset, columns = profile.columns(probe[~chosen])
        if not np.isfinite(offset).all():
            continue
        agrees, felt = True, False
        for sign in (1, -1):
            params = profile.embed(probe[~chosen])
            params[chosen] += sign * profile.steps / np.sqrt(np.arange(2, count + 2))
            params = problem.clip(params)
            change = problem.curve.values(params) - offset
            expected = columns @ (params[chosen] - profile.anchor)
            felt = felt or bool(change.any())
            agrees = (
                agrees
                and np.abs(change - expected).max() <= _LINEAR * np.abs(change).max() < np.inf
            )
        if felt:
            votes.append(agrees)
    return 2 * sum(votes) > len(votes)


@dataclass
class Profile:
    """The curve as a function of its nonlinear parameters, with the linear ones at their best.

    This is variable projection, with Kaufman's approximation to the Jacobian.
    """

    problem: SumOfSquares
    linear: Bools
    anchor: Floats = field(init=False)
    steps: Floats = field(init=False)

    def __post_init__(self) -> None:
        count = len(self.linear)
        limits = self.problem.bounds or Bounds(np.full(count, -np.inf), np.full(count, np.inf))
        self._lower, self._upper = limits.lower[self.linear], limits.upper[self.linear]
        self._others = Bounds(limits.lower[~self.linear], limits.upper[~self.linear])
        self.anchor = np.clip(0.0, self._lower, self._upper)
        up, down = self._upper - self.anchor, self.anchor - self._lower
        self.steps = np.where(up >= down, np.minimum(up, _LONG_STEP), -np.minimum(down, _LONG_STEP))
        self._latest: tuple[bytes, tuple[Floats, Floats, Floats]] | None = None

    def reduced(self) -> SumOfSquares:
        """The problem in the nonlinear parameters alone."""
        if not self.linear.any():
            return self.problem
        bounds = None if self.problem.bounds is None else self._others
        return SumOfSquares(self, self.problem.response, self.problem.root_weights, bounds)

    def embed(self, nonlinear: Floats) -> Floats:
        """All parameters, with the linear ones at their anchor."""
        params = np.empty(len(self.linear))
        params[self.linear], params[~self.linear] = self.anchor, nonlinear
        return params

    def complete(self, nonlinear: Floats) -> Floats:
        """All parameters, with the linear ones at their best."""
        return self._solve(nonlinear)[0] if self.linear.any() else nonlinear

    def columns(self, nonlinear: Floats) -> tuple[Floats, Floats]:
        """The values at the anchor, (m,), and their slopes in the linear parameters, (m, any)."""
        base = self.embed(nonlinear)
        offset = np.array(self.problem.curve.values(base), dtype=np.float64)
        columns = np.empty((len(self.steps), len(offset)))
        for row, k in enumerate(np.flatnonzero(self.linear)):
            moved = base.copy()
            moved[k] += self.steps[row]
            columns[row] = self.problem.curve.values(moved)
        return offset, (columns - offset).T / self.steps

    def values(self, params: Floats) -> Floats:
        return self._solve(params)[1]

    def jacobian(self, params: Floats) -> Floats:
        complete, _, columns = self._solve(params)
        slopes = self.problem.curve.jacobian(complete)[:, ~self.linear]
        if not (columns.size and np.isfinite(slopes).all()):
            return slopes
        weigh = self.problem.weigh
        return slopes - columns @ _regress(weigh(columns), weigh(slopes))

    def take(self, rows: Ints) -> Curve:
        return Profile(self.problem.take(rows), self.linear)

    def covariates(self) -> Floats:
        return self.problem.curve.covariates()

    def _solve(self, nonlinear: Floats) -> tuple[Floats, Floats, Floats]:
        """All parameters, the values, and the columns of the linear ones that are off a bound."""
        key = nonlinear.tobytes()
        if self._latest is None or self._latest[0] != key:
            params = self.embed(nonlinear)
            offset, columns = self.columns(nonlinear)
            if np.isfinite(columns).all():
                shift, free = self._best_shift(columns, self.problem.response - offset)
                params[self.linear] += shift
                solved = self.problem.clip(params), offset + columns @ shift, columns[:, free]
            else:
                solved = params, np.full(len(offset), np.nan), columns
            self._latest = key, solved
        return self._latest[1]

    def _best_shift(self, columns: Floats, target: Floats) -> tuple[Floats, Bools]:
        """Least squares; coefficients that cross a bound stay on it, which is enough to rank."""
        columns, target = self.problem.weigh(columns), self.problem.weigh(target)
        shift = _regress(columns, target)
        free = np.ones(len(shift), dtype=bool)
        while self.problem.bounds is not None:
            inside = np.clip(shift, self._lower - self.anchor, self._upper - self.anchor)
            crossed = free & (inside != shift)
            shift, free = inside, free & ~crossed
            if not (crossed.any() and free.any()):
                break
            shift[free] = _regress(columns[:, free], target - columns[:, ~free] @ shift[~free])
        return shift, free


def _regress(columns: Floats, target: Floats) -> Floats:
    """Least squares that ignores the columns' units and tolerates their collinearity."""
    sizes = np.abs(columns).max(axis=0)
    sizes[sizes == 0] = 1.0
    return (np.linalg.lstsq(columns / sizes, target, rcond=1e-11)[0].T / sizes).T
