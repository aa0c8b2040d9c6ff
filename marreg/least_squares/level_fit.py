"""Least squares for many curves, in a time in proportion to their number.

Given the shared parameters, the levels are separate problems. So the shared parameters descend on
the sum of squares that is left when every level is at its own best.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.convergence import CONVERGED, Minimum, minimise
from marreg.least_squares.curve import Bounds
from marreg.least_squares.grouped_curve import GroupedCurve, ManyCurves
from marreg.least_squares.level_descent import descend_levels, with_signs_of
from marreg.least_squares.level_problems import LevelProblems
from marreg.least_squares.levenberg_marquardt import descend
from marreg.least_squares.sum_of_squares import Point, SumOfSquares

_TOLERANCE, _MOST_STEPS = 1e-11, 200
ROUGH_TOLERANCE, ROUGH_STEPS = 1e-5, 30
# Levels that descent leaves unfinished are examined one by one, until so many in a row have failed.
_PATIENCE = 10
_MOST_PASSES = 4


@dataclass(frozen=True)
class LevelVerdicts:
    """The verdict of `assess` on each level. Each array is (G,)."""

    ssr: Floats
    converged: Bools
    degenerate: Bools
    least_singular: Floats

    @classmethod
    def at(cls, levels: LevelProblems, own: Floats) -> "LevelVerdicts":
        resid, slopes = levels.resid(own), levels.slopes(own)
        ssr, whole = levels.ssr(resid), levels.qr(slopes, levels.lower == levels.upper)
        blocked = levels.blocked(own, levels.totals(slopes * resid[:, None]))
        free = levels.qr(slopes, blocked) if blocked.any() else whole
        reach = np.linalg.norm(levels.totals(free.q * resid[:, None]), axis=1)
        sigma = math.sqrt(ssr[ssr < np.inf].sum() / max(len(resid) - own.size, 1))
        rounding = levels.rounding(own, np.sqrt(levels.totals(slopes * slopes)))
        # A remaining step is excused if it is within rounding, unless rounding has swamped the
        # values themselves.
        is_meaningful = rounding**2 <= 1e-4 * levels.ssr(levels.root_weights * levels.response)
        is_close = (reach <= CONVERGED * sigma + rounding) & (is_meaningful | (reach == 0))
        is_sound = (whole.least_singular > levels.collinear) & (ssr < np.inf)
        return cls(ssr, is_close & is_sound, ~is_sound, whole.least_singular)


@dataclass(frozen=True)
class LevelFit:
    """A fit of many curves.

    `shared` is in the free shared parameters, and `irregular` has the levels at a kink or fold.
    """

    params: Floats
    verdicts: LevelVerdicts
    shared: Minimum | None
    irregular: dict[int, Minimum]

    @property
    def converged(self) -> bool:
        return bool(self.verdicts.converged.all()) and (not self.shared or self.shared.converged)


def free_shared(problem: SumOfSquares, curve: GroupedCurve) -> Ints:
    """The places in theta of the shared parameters that equal bounds do not hold."""
    shared = np.delete(np.arange(sum(curve.sizes)), curve.own_positions.ravel())
    return shared if problem.bounds is None else shared[~problem.bounds.held[shared]]


def fit_from(problem: SumOfSquares, curve: ManyCurves, start: Floats) -> LevelFit:
    """Descend as far as rounding allows, and judge each level.

    The shared parameters are finished only if every level has a minimum, since one that runs off
    leaves them no smooth sum of squares.
    """
    params, at, shared = problem.clip(start).copy(), curve.own_positions, None
    has_shared = len(free_shared(problem, curve)) > 0
    if has_shared:
        params = descend_roughly(problem, curve, params)
        # A poor start for the shared parameters may have led a level astray.
        levels = LevelProblems.of(problem, curve, params)
        again = descend_levels(levels, start[at], ROUGH_STEPS, ROUGH_TOLERANCE)
        params[at] = better_of(levels, params[at], LevelVerdicts.at(levels, params[at]), again)[0]
    for number in range(_MOST_PASSES + 1):
        levels, before = LevelProblems.of(problem, curve, params), problem.fit(params).ssr
        own, verdicts, irregular = finished_levels(levels, params[at])
        params[at] = with_signs_of(start[at], levels, own)
        is_settled = shared and before - verdicts.ssr.sum() <= (CONVERGED * shared.point.sigma) ** 2
        if not (has_shared and verdicts.converged.all()) or is_settled or number == _MOST_PASSES:
            break
        profile = _LevelsAtTheirBest(problem, curve, params, _MOST_STEPS, _TOLERANCE)
        if (point := profile.first_point()) is None:
            break
        shared = minimise(profile.reduced, point, most_steps=30)
        params = profile.completed(shared.point.params)
    return LevelFit(params, verdicts, shared, irregular)


def better_of(
    levels: LevelProblems, own: Floats, verdicts: LevelVerdicts, other: Floats
) -> tuple[Floats, LevelVerdicts]:
    """Each level's better fit: `own`, unless `other` gains a hundredth of the error variance.

    A true minimum wins a tie with a descent that found none. It gives way to one only if that
    halves the sum of squares, which fitting a flat level's noise seldom does.
    """
    degrees, rival = np.maximum(levels.counts - own.shape[1], 1), LevelVerdicts.at(levels, other)
    margin, rounding = 1 + 0.01 / degrees, 1e-20 * levels.ssr(levels.root_weights * levels.response)
    margin = np.select(
        [rival.converged & ~verdicts.converged, verdicts.converged & ~rival.converged],
        [1 / margin, 2.0],
        margin,
    )
    gains = rival.ssr * margin + rounding < verdicts.ssr
    if not gains.any():
        return own, verdicts
    pairs = zip(vars(rival).values(), vars(verdicts).values(), strict=True)
    return np.where(gains[:, None], other, own), LevelVerdicts(
        *(np.where(gains, *p) for p in pairs)
    )


def descend_roughly(problem: SumOfSquares, curve: ManyCurves, params: Floats) -> Floats:
    """All parameters, until the shared ones are within a hundredth of a standard error."""
    profile = _LevelsAtTheirBest(problem, curve, params, ROUGH_STEPS, ROUGH_TOLERANCE)
    if not len(profile.places) or (point := profile.first_point()) is None:
        return profile.completed(params[profile.places])
    tolerance = 0.01 / math.sqrt(len(point.resid))
    end = descend(profile.reduced, point, most_steps=15, tolerance=tolerance)
    return profile.completed(end.params)


def finished_levels(
    levels: LevelProblems, own: Floats
) -> tuple[Floats, LevelVerdicts, dict[int, Minimum]]:
    """A longer descent; then a look for kinks and folds, in the best-conditioned levels first."""
    own = descend_levels(levels, own, _MOST_STEPS, _TOLERANCE)
    verdicts, irregular, failures = LevelVerdicts.at(levels, own), dict[int, Minimum](), 0
    ssr, converged = verdicts.ssr.copy(), verdicts.converged.copy()
    order = np.argsort(-verdicts.least_singular, kind="stable")
    for level in order[~converged[order]].tolist():
        alone = levels.alone(level)
        point = alone.point(alone.fit(own[level]))
        found = None if point is None else minimise(alone, point, most_steps=30)
        if found is not None and found.converged:
            own[level], ssr[level], converged[level] = found.point.params, found.point.ssr, True
            irregular |= {} if found.kind == "regular" else {level: found}
            failures = 0
        elif (failures := failures + 1) == _PATIENCE:
            break
    degenerate = verdicts.degenerate & ~converged
    return own, replace(verdicts, ssr=ssr, converged=converged, degenerate=degenerate), irregular


@dataclass
class _LevelsAtTheirBest:
    """The weighted curve as a function of the free shared parameters.

    Its Jacobian is Kaufman's: their derivatives, less what each level's own can take up. The
    levels set out from `best`, the lowest fit so far.
    """

    problem: SumOfSquares
    curve: ManyCurves
    best: Floats
    most_steps: int
    tolerance: float
    least_ssr: float = math.inf
    known: dict[bytes, Floats] = field(default_factory=dict)

    @cached_property
    def places(self) -> Ints:
        return free_shared(self.problem, self.curve)

    @property
    def reduced(self) -> SumOfSquares:
        limits = self.problem.bounds
        bounds = limits and Bounds(limits.lower[self.places], limits.upper[self.places])
        return SumOfSquares(self, self.problem.weigh(self.problem.response), None, bounds)

    def first_point(self) -> Point | None:
        return self.reduced.point(self.reduced.fit(self.best[self.places]))

    def completed(self, shared: Floats) -> Floats:
        if (key := shared.tobytes()) not in self.known:
            params, at = self.best.copy(), self.curve.own_positions
            params[self.places] = shared
            levels = LevelProblems.of(self.problem, self.curve, params)
            params[at] = descend_levels(levels, params[at], self.most_steps, self.tolerance)
            self.known[key] = params
            if (ssr := self.problem.fit(params).ssr) < self.least_ssr:
                self.best, self.least_ssr = params, ssr
        return self.known[key].copy()

    def values(self, params: Floats) -> Floats:
        return self.problem.weigh(self.curve.values(self.completed(params)))

    def jacobian(self, params: Floats) -> Floats:
        params = self.completed(params)
        levels = LevelProblems.of(self.problem, self.curve, params)
        of_own, of_shared = map(self.problem.weigh, self.curve.split_jacobian(params, self.places))
        own = params[self.curve.own_positions]
        blocked = levels.blocked(own, levels.totals(of_own * levels.resid(own)[:, None]))
        rest = levels.projected(levels.qr(of_own, blocked).q, of_shared)[1]
        is_left = np.linalg.norm(rest, axis=0) > levels.collinear * np.linalg.norm(
            of_shared, axis=0
        )
        return np.asarray(rest * is_left)

    def take(self, rows: Ints) -> "_LevelsAtTheirBest":
        problem, curve = self.problem.take(rows), self.curve.take(rows)
        return _LevelsAtTheirBest(problem, curve, self.best, self.most_steps, self.tolerance)

    def covariates(self) -> Floats:
        return self.curve.covariates()
