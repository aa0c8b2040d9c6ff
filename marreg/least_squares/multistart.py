"""A deterministic search for the lowest minimum when there is no start that leads to one.

Linear parameters are profiled out. Many guesses at the others are screened by their sum of
squares and the most promising descend a little. Later rounds vary the best results, a parameter
or two at a time, which lets a sum of peaks or waves be found one term after another.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from marreg._typing import Floats, Ints
from marreg.least_squares.convergence import Minimum, minimise
from marreg.least_squares.levenberg_marquardt import descend
from marreg.least_squares.start_guesses import Guesser
from marreg.least_squares.sum_of_squares import Evaluation, Point, SumOfSquares
from marreg.least_squares.variable_projection import Profile, linear_parameters

MOST_ROWS = 400
# For each nonlinear parameter, in each round.
_GUESSES = 150
_DESCENTS = 4
MOST_ROUNDS = 10
# The minima that are finished on all rows, and compared as rivals.
_FINALISTS = 4
# In error variances: a minimum this close to the lowest may be the true one, given more rows.
_RIVAL = 10


def search_minima(problem: SumOfSquares, count: int, start: Floats | None) -> list[Minimum]:
    """Minima with distinct fitted values, lowest first; none if the curve is nowhere finite."""
    profile, ends = _search(problem, count, start, math.inf, MOST_ROUNDS)
    return finish(problem, [profile.complete(end) for end in ends])


def search_equivalents(
    problem: SumOfSquares, count: int, start: Floats | None, rounds: int = MOST_ROUNDS
) -> list[Floats]:
    """Roughly the best parameters, then close rivals, then relabellings of the best.

    A logistic curve with its asymptotes exchanged and its slope negated fits equally well. The two
    are different starts for a model in which only one asymptote varies by group.
    """
    profile, ends = _search(problem, count, start, _RIVAL, rounds)
    if not ends:
        return []
    reduced, equivalents = profile.reduced(), ends
    if len(ends[0]) and (point := reduced.point(reduced.fit(ends[0]))):
        equivalents = equivalents + _equivalents(reduced, point, ends[0])
    return [profile.complete(np.array(each)) for each in dict.fromkeys(map(tuple, equivalents))]


def _search(
    problem: SumOfSquares, count: int, start: Floats | None, margin: float, rounds: int
) -> tuple[Profile, list[Floats]]:
    """The profile on a sample of the rows, and the best values of its nonlinear parameters.

    Their sums of squares are within `margin` error variances of the lowest.
    """
    rows = _representative_rows(problem, max(MOST_ROWS, 20 * count))
    sample = problem if rows is None else problem.take(rows)
    covariates = sample.curve.covariates()
    probes = Guesser(covariates, sample.response, problem.bounds).fresh(500, count)
    finite = (probe for probe in probes if sample.fit(probe).ssr < math.inf)
    usable = np.array(list(itertools.islice(finite, 15))).reshape(-1, count)
    profile = Profile(sample, linear_parameters(sample, usable))
    if profile.linear.all():
        return profile, [np.empty(0)]
    reduced, others = profile.reduced(), ~profile.linear
    hint = None if start is None else start[others]
    guesser = Guesser(covariates, sample.response, reduced.bounds)
    pool = _explore(reduced, guesser, int(others.sum()), hint, rounds)
    best = _distinct(pool)[:_FINALISTS]
    close = [point for point in best if point.ssr <= best[0].ssr + margin * best[0].sigma ** 2]
    return profile, [_simplest_equivalent(profile, point, pool, start) for point in close]


def _representative_rows(problem: SumOfSquares, size: int) -> Ints | None:
    """Rows spread evenly over the response's ranks, and each covariate's extremes."""
    if len(problem.response) <= size:
        return None
    covariates = problem.curve.covariates()
    order = np.lexsort((covariates.sum(axis=1), problem.response))
    evenly = np.linspace(0, len(order) - 1, size).round().astype(np.intp)
    # The extremes keep a rare dummy from dropping out.
    ranked = covariates[order]
    return order[np.unique(np.concatenate([evenly, ranked.argmin(axis=0), ranked.argmax(axis=0)]))]


def _explore(
    problem: SumOfSquares, guesser: Guesser, count: int, hint: Floats | None, rounds: int
) -> list[Point]:
    """The ends of many short descents, lowest first."""
    effort = min(count + 1, 6)
    pool = [] if hint is None else _descend_from(problem, [problem.fit(hint)])
    idle = 0
    for round_ in range(rounds):
        leaders = _distinct(pool)[:5]
        guesses = guesser.fresh(_GUESSES * effort, count)
        if round_ and leaders:
            parents = np.array([leader.params for leader in leaders])
            varied = len(guesses) * 2 // 3
            guesses[:varied] = guesser.near(parents, varied)
        fits = sorted(map(problem.fit, guesses), key=lambda fit: fit.ssr)
        chosen = _varied(problem, fits, leaders, _DESCENTS * effort)
        if round_ and leaders:
            # Screening favours what is close to a known minimum, so some guesses skip it.
            chosen += map(problem.fit, guesser.perturbed(parents, 2 * (effort - 2)))
        pool += _descend_from(problem, chosen)
        pool.sort(key=lambda point: point.ssr)
        improved = not leaders or pool[0].ssr < leaders[0].ssr - 0.01 * leaders[0].sigma ** 2
        idle = 0 if improved else idle + 1
        if idle >= min(count, 3):
            break
    return pool


def _varied(
    problem: SumOfSquares, fits: list[Evaluation], known: list[Point], size: int
) -> list[Evaluation]:
    """The best fits whose residuals differ in shape from each other's and from the known ones."""
    chosen: list[Evaluation] = []
    seen = np.array([point.resid for point in known]).reshape(-1, len(problem.response))
    for fit in fits:
        if len(chosen) == size or fit.ssr == math.inf:
            break
        if not (((seen - fit.resid) ** 2).sum(axis=1) < 0.02 * fit.ssr).any():
            chosen.append(fit)
            seen = np.vstack([seen, fit.resid])
    return chosen


def _descend_from(problem: SumOfSquares, fits: Iterable[Evaluation]) -> list[Point]:
    points = filter(None, map(problem.point, fits))
    return [descend(problem, point, most_steps=30, tolerance=1e-5) for point in points]


def _same_fit(first: Point, second: Evaluation, within: float = 0.1) -> bool:
    """Whether the fitted values agree to `within` standard errors."""
    gap = float(np.linalg.norm(first.resid - second.resid))
    return gap <= within * first.sigma + 10 * first.rounding


def _distinct(points: list[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in points:
        if len(kept) < 10 and not any(_same_fit(other, point) for other in kept):
            kept.append(point)
    return kept


def _simplest_equivalent(
    profile: Profile, point: Point, pool: list[Point], start: Floats | None
) -> Floats:
    """Among parameters that give this same curve, those that a person would write.

    Signs, the order of like terms and aliases of a frequency are often arbitrary. The choice is
    the one most like the start, or else the one that is smallest, most positive and ascending.
    """
    problem = profile.reduced()

    def complexity(nonlinear: Floats) -> tuple[int | np.integer, ...]:
        params = profile.complete(nonlinear)
        disorder = np.count_nonzero(np.diff(nonlinear) < 0)
        if start is not None:
            ranks = np.argsort(nonlinear) != np.argsort(start[~profile.linear])
            return np.count_nonzero(params * start < 0), np.count_nonzero(ranks)
        return np.count_nonzero(nonlinear < 0), np.count_nonzero(params < 0), disorder

    def simplest(candidates: list[Point]) -> Point:
        equivalents = [other for other in candidates if _same_fit(point, other, within=0.01)]
        # How far the curve moves when the parameters change by their own size: it has no units.
        sizes = np.array([each.lengths @ np.abs(each.params) for each in equivalents])
        small = itertools.compress(equivalents, sizes <= 1.05 * sizes.min())
        return min(small, key=lambda each: complexity(each.params))

    found = simplest(pool)
    # A change of sign may need another parameter to follow, as a wave's phase does.
    flips = found.params * (1 - 2 * np.eye(len(found.params))[found.params < 0])
    best = simplest([found, *_descend_from(problem, map(problem.fit, problem.clip(flips)))]).params
    for _ in range(len(best)):
        plainer = min([best, *_equivalents(problem, point, best)], key=complexity)
        if plainer is best:
            break
        best = plainer
    return best


def _equivalents(problem: SumOfSquares, point: Point, params: Floats) -> list[Floats]:
    """The relabellings of `params` that fit as `point` does."""
    allowed = map(problem.clip, _relabellings(params))
    return [other for other in allowed if _same_fit(point, problem.fit(other), within=0.02)]


def _relabellings(params: Floats) -> Iterable[Floats]:
    """Each change of one or two signs, and each exchange of two parameters."""
    for j, k in itertools.combinations_with_replacement(range(len(params)), 2):
        flipped, swapped = params.copy(), params.copy()
        flipped[[j, k]] = -params[[j, k]]
        swapped[[j, k]] = params[[k, j]]
        yield from (flipped, swapped)


def finish(problem: SumOfSquares, starts: list[Floats]) -> list[Minimum]:
    """Descend in all parameters on all rows, from the starts that could be or rival the best."""
    minima: list[Minimum] = []
    for fit in sorted(map(problem.fit, starts), key=lambda fit: fit.ssr):
        settled = [found.point for found in minima if found.converged]
        if any(fit.ssr > 1.2 * point.ssr + 10 * point.sigma**2 for point in settled):
            break
        if (point := problem.point(fit)) is not None:
            minima.append(minimise(problem, point, most_steps=200))
    return sorted(minima, key=lambda found: found.point.ssr)
