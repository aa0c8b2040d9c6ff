"""The search for a minimum among many curves.

Fits of the plain curve, to all rows and to two levels with a strong signal, give seeds. From the
best, all parameters descend. Then the levels try each other's estimates and variations on them:
curves of one experiment are alike, so one level's minimum is a good start for others.
"""

from collections.abc import Iterable

import numpy as np

from marreg._typing import Bools, Floats
from marreg.least_squares.curve import Bounds
from marreg.least_squares.grouped_curve import ManyCurves
from marreg.least_squares.grouped_search import PROMISING, distinct_fits, pooled_problem
from marreg.least_squares.level_descent import descend_levels, with_signs_of
from marreg.least_squares.level_fit import LevelVerdicts, better_of, descend_jointly
from marreg.least_squares.level_problems import LevelProblems
from marreg.least_squares.multistart import search_equivalents
from marreg.least_squares.start_guesses import Guesser
from marreg.least_squares.sum_of_squares import SumOfSquares
from marreg.least_squares.variable_projection import linear_parameters

_GUESSES = 24  # of each kind, in each round
_MOST_ROUNDS = 6
_MOST_SEEDS = 3  # from which the shared parameters descend
_STEPS, _TOLERANCE = 30, 1e-5


def search_levels(problem: SumOfSquares, curve: ManyCurves, local: Floats | None) -> Floats | None:
    """Roughly the best parameters; None if the curve is nowhere finite.

    `local` is the end of a descent from the user's start. It stays unless something gains on it.
    """
    pooled, at = pooled_problem(problem, curve), curve.own_positions
    hint = None if local is None else np.array([np.median(each) for each in curve.by_name(local)])
    seeds = _seeds(pooled, curve, hint)
    if not seeds:
        return local
    linear = linear_parameters(pooled.take(np.flatnonzero(curve.codes < 10)), np.array(seeds))
    linear = linear[curve.own]
    swept = []
    for seed in seeds:
        params = problem.clip(np.repeat(seed, curve.sizes))
        levels = LevelProblems.of(problem, curve, params)
        params[at] = descend_levels(levels, _with_best_linear(levels, params[at], linear), 10, 1e-2)
        swept.append(problem.fit(params))
    swept = distinct_fits(swept)[:_MOST_SEEDS]
    promising = [fit.params for fit in swept if fit.ssr <= PROMISING * swept[0].ssr]
    ends = [descend_jointly(problem, curve, params, _TOLERANCE)[0] for params in promising]
    fits = distinct_fits([problem.fit(each) for each in (local, *ends) if each is not None])
    if not fits:
        return local
    limits = pooled.bounds
    bounds = limits and Bounds(limits.lower[curve.own], limits.upper[curve.own])
    guesser = Guesser(curve.covariates(), problem.response, bounds)
    return _repaired(problem, curve, fits[0].params, linear, guesser, np.array(seeds)[:, curve.own])


def _seeds(pooled: SumOfSquares, curve: ManyCurves, hint: Floats | None) -> list[Floats]:
    """The levels are those whose responses vary most, and more than three quarters do."""
    codes, response = curve.codes, pooled.response
    means = np.bincount(codes, response) / np.maximum(np.bincount(codes), 1)
    ranked = np.argsort(np.bincount(codes, (response - means[codes]) ** 2), kind="stable")
    alone = [pooled.take(np.flatnonzero(codes == ranked[k])) for k in (len(ranked) * 3 // 4, -1)]
    problems = [each for each in (*alone, pooled) if len(each.response)]
    return [
        seed for each in problems for seed in search_equivalents(each, len(curve.sizes), hint, 1)
    ]


def _repaired(
    problem: SumOfSquares,
    curve: ManyCurves,
    params: Floats,
    linear: Bools,
    guesser: Guesser,
    seeds: Floats,
) -> Floats:
    """All levels try other starts, and then those that fit worst, until two rounds gain nothing."""
    at, suspect, idle = curve.own_positions, np.ones(len(curve.own_positions), bool), 0
    for number in range(_MOST_ROUNDS):
        levels = LevelProblems.of(problem, curve, params)
        everyone = LevelVerdicts.at(levels, params[at])
        variances = everyone.ssr / np.maximum(levels.counts - len(linear), 1)
        if number:
            suspect = ~everyone.converged | (variances > 2 * np.median(variances))
        if idle == 2 or not suspect.any():
            break
        parents = params[at][everyone.converged] if everyone.converged.any() else seeds
        levels, own = levels.among(suspect), params[at][suspect]
        before = verdicts = LevelVerdicts.at(levels, own)
        borrowed = [*seeds, *guesser.rng.choice(parents, _GUESSES)]
        for guesses, count in ((borrowed, 2), (guesser.near(parents, _GUESSES), 1)):
            for start in _best_starts(levels, guesses, linear, count):
                end = descend_levels(levels, start, _STEPS, _TOLERANCE)
                end = with_signs_of(np.broadcast_to(np.median(parents, 0), end.shape), levels, end)
                own, verdicts = better_of(levels, own, verdicts, end)
        params[at[suspect]] = own
        idle = 0 if np.any(verdicts.converged & (verdicts.ssr != before.ssr)) else idle + 1
        if not idle:
            params = descend_jointly(problem, curve, params, _TOLERANCE)[0]
    return params


def _best_starts(
    levels: LevelProblems, guesses: Iterable[Floats], linear: Bools, count: int
) -> Floats:
    """Each level's best guesses by their sum of squares, (count, G, k)."""
    spread = (np.clip(guess, levels.lower, levels.upper) for guess in guesses)
    starts = np.array([_with_best_linear(levels, each, linear) for each in spread])
    ranks = np.argsort([levels.ssr(levels.resid(each)) for each in starts], axis=0, kind="stable")
    return np.take_along_axis(starts, ranks[:count, :, None], axis=0)


def _with_best_linear(levels: LevelProblems, own: Floats, linear: Bools) -> Floats:
    """With the parameters that enter linearly, such as a curve's height, fitted to each level."""
    if not linear.any():
        return own
    qr = levels.qr(levels.slopes(own), ~linear | (levels.lower == levels.upper))
    along = levels.totals(qr.q * levels.resid(own)[:, None])
    change = np.nan_to_num(np.linalg.solve(qr.r, along[:, :, None])[:, :, 0])
    return np.asarray((own + change).clip(levels.lower, levels.upper))
