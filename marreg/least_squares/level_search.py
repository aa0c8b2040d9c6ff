"""The search for a minimum among many curves.

Fits of the plain curve, to all rows and to two levels with a strong signal, give seeds. From the
best, all parameters descend. Then the levels try each other's estimates and variations on them:
curves of one experiment are alike, so one level's minimum is a good start for others.
"""

import numpy as np

from marreg._typing import Bools, Floats
from marreg.least_squares.curve import Bounds
from marreg.least_squares.grouped_curve import ManyCurves
from marreg.least_squares.grouped_search import PROMISING, distinct_fits, pooled_problem
from marreg.least_squares.level_descent import descend_levels, with_signs_of
from marreg.least_squares.level_fit import (
    ROUGH_STEPS,
    ROUGH_TOLERANCE,
    LevelVerdicts,
    better_of,
    descend_roughly,
)
from marreg.least_squares.level_problems import LevelProblems
from marreg.least_squares.multistart import search_equivalents
from marreg.least_squares.start_guesses import Guesser
from marreg.least_squares.sum_of_squares import SumOfSquares
from marreg.least_squares.variable_projection import linear_parameters

_GUESSES = 24  # of each kind, in each round
_MOST_ROUNDS = 6
_MANY = 0.02  # of the levels
_MOST_SEEDS = 3  # from which the shared parameters descend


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
    ends = [descend_roughly(problem, curve, params) for params in promising]
    fits = distinct_fits([problem.fit(each) for each in (local, *ends) if each is not None])
    if not fits:
        return local
    limits = pooled.bounds
    bounds = limits and Bounds(limits.lower[curve.own], limits.upper[curve.own])
    guesser = Guesser(curve.covariates(), problem.response, bounds)
    return _repaired(problem, curve, fits[0].params, linear, guesser, np.array(seeds)[:, curve.own])


def _seeds(pooled: SumOfSquares, curve: ManyCurves, hint: Floats | None) -> list[Floats]:
    """Starts from the plain curve, fitted to all rows and to two levels with a strong signal.

    One is the level whose responses vary most; the other's vary more than those of three quarters.
    """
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
    """The levels try other starts, until two rounds gain nothing.

    All do so while many gain, and after that those that fit worst.
    """
    at, gained, idle = curve.own_positions, 1.0, 0
    for _ in range(_MOST_ROUNDS):
        levels = LevelProblems.of(problem, curve, params)
        everyone = LevelVerdicts.at(levels, params[at])
        variances = everyone.ssr / np.maximum(levels.counts - len(linear), 1)
        suspect = ~everyone.converged | (variances > 2 * np.median(variances)) | (gained > _MANY)
        if idle == 2 or not suspect.any():
            break
        parents = params[at][everyone.converged] if everyone.converged.any() else seeds
        levels, own = levels.among(suspect), params[at][suspect]
        before = verdicts = LevelVerdicts.at(levels, own)
        borrowed = np.vstack([seeds, guesser.rng.choice(parents, _GUESSES)])
        # The best of each lot descends. The best few of all would often lead to the same minimum.
        for lot in (*np.array_split(borrowed, 3), guesser.near(parents, _GUESSES)):
            start = _best_start(levels, lot, linear)
            end = descend_levels(levels, start, ROUGH_STEPS, ROUGH_TOLERANCE)
            end = with_signs_of(np.broadcast_to(np.median(parents, 0), end.shape), levels, end)
            own, verdicts = better_of(levels, own, verdicts, end)
        params[at[suspect]] = own
        gained = np.sum(verdicts.converged & (verdicts.ssr != before.ssr)) / len(at)
        idle = 0 if gained else idle + 1
        if gained:
            params = descend_roughly(problem, curve, params)
    return params


def _best_start(levels: LevelProblems, guesses: Floats, linear: Bools) -> Floats:
    """Each level's best guess by its sum of squares."""
    spread = (np.clip(guess, levels.lower, levels.upper) for guess in guesses)
    starts = np.array([_with_best_linear(levels, each, linear) for each in spread])
    best = np.argmin([levels.ssr(levels.resid(each)) for each in starts], axis=0)
    return np.asarray(starts[best, np.arange(len(levels))])


def _with_best_linear(levels: LevelProblems, own: Floats, linear: Bools) -> Floats:
    """`own` with the parameters that enter linearly, such as a curve's height, fitted by level."""
    if not linear.any():
        return own
    qr = levels.qr(levels.slopes(own), ~linear | (levels.lower == levels.upper))
    along = levels.totals(qr.q * levels.resid(own)[:, None])
    change = np.nan_to_num(np.linalg.solve(qr.r, along[:, :, None])[:, :, 0])
    return np.asarray((own + change).clip(levels.lower, levels.upper))
