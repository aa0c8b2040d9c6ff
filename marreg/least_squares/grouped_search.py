"""The search for a minimum when parameters vary by group.

Guessing hundreds of parameters at once is hopeless, but a level's own few can be found alone. A
fit of the plain curve to the largest group gives seeds. From each seed every level descends by
itself, and then all parameters together. That is the answer if every level's residuals are noise.
Otherwise a fit to all rows gives more seeds, and the suspect levels get searches of their own.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from marreg._sorting import rows_by
from marreg._typing import Floats, Ints
from marreg.least_squares.convergence import Minimum, assess
from marreg.least_squares.curve import Bounds
from marreg.least_squares.grouped_curve import GroupedCurve, LevelCurve
from marreg.least_squares.levenberg_marquardt import descend
from marreg.least_squares.multistart import MOST_ROUNDS, MOST_ROWS, finish, search_equivalents
from marreg.least_squares.sum_of_squares import Evaluation, SumOfSquares

# A level is suspect if `_lack_of_fit` is above this, or has too few rows to show anything.
_SUSPECT = 4.0
_FEWEST_ROWS = 50
# Once this many full searches in a row have gained nothing, the less suspect levels get one round.
_PATIENCE = 3
_MOST_REPAIRS = 5
# Seeds that end with more than this times the least sum of squares are dropped.
PROMISING = 2


@dataclass(frozen=True)
class _Level:
    """One level's rows, the curve's arguments that vary with it, and their places in theta."""

    rows: Ints
    arguments: list[int]
    positions: Ints


def search_by_group(
    problem: SumOfSquares, curve: GroupedCurve, start: Floats | None
) -> list[Minimum]:
    """As `search_minima`, for a problem whose curve is `curve`."""
    cells = rows_by(np.unique(curve.levels, axis=1, return_inverse=True)[1].ravel())
    kept = np.concatenate([_spread(rows, problem.response) for rows in cells])
    search = _LevelSearch(problem.take(kept), curve.take(kept))
    pooled, count = pooled_problem(problem, curve), len(curve.sizes)
    largest = pooled.take(max(cells, key=len))
    hint = None if start is None else start[curve.first]
    ends = search.descend_from(search_equivalents(largest, count, hint, rounds=1))
    if not ends or search.suspects(ends[0].params):
        seeds = search_equivalents(pooled, count, hint) + search_equivalents(largest, count, hint)
        ends = distinct_fits(search.descend_from(seeds) + ends)
        ends[:1] = map(search.repair, ends[:1])
    return finish(problem, [end.params for end in ends])


def pooled_problem(problem: SumOfSquares, curve: GroupedCurve) -> SumOfSquares:
    """The problem with one value of each parameter for all levels, inside their widest bounds."""
    bounds = problem.bounds and Bounds(
        np.minimum.reduceat(problem.bounds.lower, curve.first),
        np.maximum.reduceat(problem.bounds.upper, curve.first),
    )
    return replace(problem, curve=curve.pooled.within(bounds and bounds.released), bounds=bounds)


def _spread(rows: Ints, response: Floats) -> Ints:
    """At most MOST_ROWS of the rows, evenly over the response's ranks."""
    ranks = np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).round().astype(np.intp)
    return rows[np.argsort(response[rows])[ranks]]


class _LevelSearch:
    def __init__(self, problem: SumOfSquares, curve: GroupedCurve) -> None:
        self._problem, self._curve = problem, curve
        self._levels: list[_Level] = []
        for factor, codes in enumerate(curve.levels):
            arguments = [j for j, other in enumerate(curve.factor_of) if other == factor]
            self._levels += [
                _Level(rows, arguments, curve.first[arguments] + code)
                for code, rows in enumerate(rows_by(codes))
                if len(rows)
            ]

    def descend_from(self, seeds: list[Floats]) -> list[Evaluation]:
        """Descents from the plain curve's parameters, by level and then jointly.

        The best is first.
        """
        swept = distinct_fits([self._sweep(np.repeat(seed, self._curve.sizes)) for seed in seeds])
        promising = [fit for fit in swept if fit.ssr <= PROMISING * swept[0].ssr]
        return distinct_fits([_descended(self._problem, fit.params) for fit in promising])

    def suspects(self, params: Floats) -> list[_Level]:
        """The levels that may be at a poor local minimum, the worst first."""
        scores = [
            _lack_of_fit(self._alone(one, params), params[one.positions]) for one in self._levels
        ]
        ranked = sorted(zip(scores, self._levels, strict=True), key=lambda pair: -pair[0])
        return [one for score, one in ranked if score > _SUSPECT or len(one.rows) < _FEWEST_ROWS]

    def repair(self, fit: Evaluation) -> Evaluation:
        """Search the suspect levels afresh, again while that moves the shared parameters on."""
        for _ in range(_MOST_REPAIRS):
            params = self._search_suspects(fit.params)
            if np.array_equal(params, fit.params):
                break
            fit = _descended(self._problem, params)
        return fit

    def _sweep(self, params: Floats) -> Evaluation:
        params = self._problem.clip(params)
        for level in self._levels:
            own = params[level.positions]
            params[level.positions] = _descended(self._alone(level, params), own, 1e-2).params
        return self._problem.fit(params)

    def _search_suspects(self, params: Floats) -> Floats:
        params, idle = params.copy(), 0
        for level in self.suspects(params):
            alone, own = self._alone(level, params), params[level.positions]
            found = search_equivalents(alone, len(own), own, MOST_ROUNDS if idle < _PATIENCE else 1)
            if found and _gains(alone.fit(found[0]), alone.fit(own)):
                params[level.positions], idle = found[0], 0
            else:
                idle += 1
        return params

    def _alone(self, level: _Level, params: Floats) -> SumOfSquares:
        """The problem in one level's parameters, with the others held at `params`."""
        problem = self._problem.take(level.rows)
        curve, limits = problem.curve, problem.bounds
        assert isinstance(curve, GroupedCurve)
        bounds = limits and Bounds(limits.lower[level.positions], limits.upper[level.positions])
        own = LevelCurve(curve.pooled, curve.arguments(params), level.arguments, bounds)
        return replace(problem, curve=own, bounds=bounds)


def _descended(problem: SumOfSquares, params: Floats, tolerance: float = 1e-4) -> Evaluation:
    fit = problem.fit(params)
    point = problem.point(fit)
    return fit if point is None else descend(problem, point, most_steps=30, tolerance=tolerance)


def distinct_fits(fits: list[Evaluation]) -> list[Evaluation]:
    """The distinct fits, lowest first.

    Of those that fit alike the earliest stays, as it is labelled plainest.
    """
    kept: list[Evaluation] = []
    for fit in fits:
        if fit.ssr < math.inf and all(_gains(fit, other) or _gains(other, fit) for other in kept):
            kept.append(fit)
    return sorted(kept, key=lambda fit: fit.ssr)


def _gains(new: Evaluation, old: Evaluation) -> bool:
    """Whether the sum of squares falls by a hundredth of the error variance, beyond rounding."""
    rounding = 1e-20 * float(new.values @ new.values)
    return new.ssr * (1 + 0.01 / len(new.resid)) + rounding < old.ssr


def _lack_of_fit(problem: SumOfSquares, params: Floats) -> float:
    """Neyman's smooth statistic: the largest of sum_{j <= m} (c_j**2 - 1) / sqrt(2 m).

    The c_j are the cosine coefficients of the standardised residuals, ordered by a covariate, so
    the level's scale does not matter. It is infinite away from a regular minimum.
    """
    point = problem.point(problem.fit(params))
    if point is None or (found := assess(problem, point)).kind == "degenerate" or found.offset > 1:
        return math.inf
    ordered = point.resid[np.argsort(problem.curve.covariates().T)] / point.sigma
    excess = np.cumsum(fft.dct(ordered, norm="ortho") ** 2 - 1, axis=1)
    return float(np.max(excess / np.sqrt(2 * np.arange(1, excess.shape[1] + 1)), initial=-np.inf))
