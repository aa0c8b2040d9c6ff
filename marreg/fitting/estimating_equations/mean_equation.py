"""Least squares and generalised linear models, from each row's weight and weighted left side.

Their equations are linear in the left side t, so a row enters only through its weight a_i and its
total T_i, which stands for a_i t_i. A total may mix observed and imputed values with weights of
both signs, so T_i / a_i can leave the family's range. statsmodels' GLM does not allow that.
"""

import numpy as np

from marreg._messages import listed
from marreg._notes import Note, Unavailable
from marreg._typing import Floats
from marreg.exceptions import ConvergenceWarning, InferenceWarning, UnavailableError
from marreg.fitting.estimating_equations.regressors import Regressors, Root
from marreg.fitting.families import Family

_MOST_STEPS, _MOST_HALVINGS = 200, 50
_SETTLED = 1e-8  # the largest change of an index; the step after it would reach rounding
_LONGEST_STEP = 5.0  # of an index, relative to 1 or to the index at the start
_NOT_CONVERGED = Note(
    "The regression did not converge. A coefficient may be running off to infinity, or a mean to "
    "the edge of its range. Try the family's usual link, or fewer terms.",
    ConvergenceWarning,
)


def solve_mean(
    regressors: Regressors, weights: Floats, totals: Floats, family: Family | None
) -> Root:
    """The coefficients of the mean of t, by least squares if there is no family."""
    if family is not None:
        return _quasi_likelihood(regressors, weights, totals, family)
    matrix, offset = regressors.matrix, regressors.offset
    totals = totals if offset is None else totals - weights * offset
    inverse, lost = regressors.inverted(regressors.gram(weights), weights.sum())
    u = inverse @ (totals @ matrix)
    u += inverse @ ((totals - weights * (matrix @ u)) @ matrix)  # regains the digits that were lost
    index = matrix @ u if offset is None else matrix @ u + offset
    return Root(regressors, u, index, index, 1.0, inverse, lost, (weights, inverse))


def _quasi_likelihood(
    regressors: Regressors, weights: Floats, totals: Floats, family: Family
) -> Root:
    """The solution by Fisher scoring.

    Under separation, a direction that loses its information stops moving.
    """
    matrix, link = regressors.matrix, family.link
    level = np.array([totals.sum() / weights.sum()])
    if not 0 < level[0] < family.highest:
        raise UnavailableError(
            f"the left side's estimated mean is {level[0]:.4g}, which leaves a {family.name} "
            "regression nothing to explain. Check the left side."
        )
    start = link.index(level)
    constant = solve_mean(regressors, weights, weights * start, None)
    usual = float(weights.sum() * (link.slope(start) ** 2 / family.variance(level))[0])
    u, index, converged = constant.coordinates, constant.index, False
    gain = _log_likelihood(family, weights, totals, link.mean(index))
    for _ in range(_MOST_STEPS):
        mean, scores = link.mean(index), _scores(family, index)
        expected = weights * scores * link.slope(index)
        inverse, lost = regressors.inverted(regressors.gram(expected), usual)
        step = inverse @ ((scores * (totals - weights * mean)) @ matrix)
        moves = matrix @ step
        longest = np.abs(moves).max() / max(abs(start[0]), 1)
        converged = longest < _SETTLED
        for size in min(_LONGEST_STEP / max(longest, _SETTLED), 1) / 2.0 ** np.arange(
            _MOST_HALVINGS
        ):
            after = _log_likelihood(family, weights, totals, link.mean(index + size * moves))
            if after >= gain - 1e-13 * abs(gain):
                u, index, gain = u + size * step, index + size * moves, after
                break
        else:
            break
        if converged:
            break

    mean, scores, hat = link.mean(index), _scores(family, index), (expected, inverse)
    if link.name != family.canonical_link:  # the observed information holds if the model is wrong
        step = 1e-5 * np.maximum(np.abs(index), 1e-2)
        bend = (_scores(family, index + step) - _scores(family, index - step)) / (2 * step)
        observed = regressors.gram(expected - bend * (totals - weights * mean))
        known = inverse @ regressors.gram(expected)
        inverse, _ = regressors.inverted(known @ observed @ known.T, usual)
    notes = [] if converged else [_NOT_CONVERGED]
    if separated := regressors.named(lost & ~constant.lost):
        text = (
            f"Separation leaves no finite estimate of {listed(separated)}, as when a level has no "
            "events; if all levels are named, it is the reference level. Merge such levels, or "
            "leave their rows out with where=."
        )
        notes.append(Unavailable(text, InferenceWarning))
    return Root(regressors, u, index, mean, scores, inverse, lost, hat, notes)


def _scores(family: Family, index: Floats) -> Floats:
    """The weight of a residual in the equation, which is 1 under the canonical link."""
    if family.link.name == family.canonical_link:
        return np.ones(len(index))
    return family.link.slope(index) / family.variance(family.link.mean(index))


def _log_likelihood(family: Family, weights: Floats, totals: Floats, mean: Floats) -> float:
    """The log-likelihood; minus infinity if a mean is out of range."""
    if not family.allows(mean).all():
        return -np.inf
    tiny = np.finfo(float).eps
    events = totals @ np.log(np.maximum(mean, tiny))
    if np.isinf(family.highest):
        return float(events - weights @ mean)
    return float(events + (weights - totals) @ np.log(np.maximum(1 - mean, tiny)))
