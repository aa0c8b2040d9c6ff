"""What error is negligible, and the few rows on which a route tries out its design.

An error is measured against a standard error approximated from chi and hbar alone. Errors that
all rows share add up as they are (power 1); independent ones add up in squares (power 2).
"""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.double_sum.partial_sums import Attempt, Task, lines_of
from marreg.double_sum.residual_views import scattered_places
from marreg.double_sum.row_pass import RowSums

# A weighted sum of a few hundred values of h is not surer than this, relative to their size.
_ROUNDING = 64 * float(np.finfo(float).eps)
_FEW_CASES = 30
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Goal:
    """The error that a route may leave, in standard errors, and how its errors add up."""

    tolerance: float
    power: int


@dataclass(frozen=True)
class ResidualProfile:
    """A few residuals that stand for all, with the share of the cases that each stands for."""

    residuals: Floats  # (c,)
    masses: Floats  # (c,)


@dataclass(frozen=True)
class Pilot:
    """Rows such that sum(weights * |error of chi| ** power) is at most 1 in a good design."""

    rows: Ints  # (P,)
    weights: Floats  # (P, k)


def allowed_errors(
    task: Task, goal: Goal, sums: RowSums, hbar: Floats, profile: ResidualProfile
) -> Floats:
    """The error allowed in each total, (U, G, k), given hbar over the profile, (U, c, G, k).

    Row weights of both signs, as in the doubly robust estimator, cancel in hbar although the
    estimate is no surer for it. So `hbar` and the standard error are those of |A|.
    """
    of_cases = _variance_of_cases(task, hbar.swapaxes(0, 1), profile)
    for u, weights in enumerate(task.weights.rows):
        if weights.min() < 0:
            # That variance now comes from the observed responses, which may all miss a rare event.
            # A small part of it is kept, or an intercept-only model would be allowed no error at
            # all.
            of_cases[u][_rests_on_few(task, hbar[u], profile)] *= 1e-4
    return goal.tolerance * np.sqrt(sums.variance + of_cases) + _ROUNDING * sums.size + _TINY


def first_rows(task: Task, count: int) -> Ints:
    """The rows of a first pilot, which knows nothing of h."""
    return scattered_places(task.size, count)


def first_pilot(
    task: Task, goal: Goal, rows: Ints, values: Floats, profile: ResidualProfile
) -> Pilot:
    """Weigh `rows` by their values of h over the profile, (c, P, k), for a typical group."""
    chi = np.tensordot(profile.masses, values, axes=1)
    size = _typical_size(task)
    variance = chi.var(axis=0) / size + _variance_of_cases(task, values.mean(axis=1), profile)
    floor = _ROUNDING * np.abs(chi).mean(axis=0)
    allowed = goal.tolerance * np.sqrt(variance) + floor
    weights = 1 / np.maximum(allowed**goal.power * size ** (goal.power - 1), np.sqrt(_TINY))
    return Pilot(rows, np.tile(weights / len(rows), (len(rows), 1)))


def next_pilot(attempt: Attempt, short: Bools, goal: Goal, count: int) -> tuple[Task, Pilot]:
    """The part of the task that fell `short`, (G, k), and a pilot drawn where it went wrong."""
    task, (groups, components) = attempt.task.part(short), lines_of(short)
    members = np.zeros(task.size, dtype=np.intp) if task.pairs.groups is None else task.pairs.groups
    excess = attempt.excess[groups][:, components]
    aim = np.minimum(excess, 2 * np.quantile(excess.max(axis=1)[members], 0.9))
    # A few rows that need far more than the rest are left for the pass after this one.
    allowed = attempt.allowed[:, groups][..., components] * np.fmax(excess / aim, 1)
    leverage = np.zeros((task.size, task.h.width))
    for weights, limit in zip(task.weights.rows, allowed, strict=True):
        np.maximum(leverage, np.abs(weights)[:, None] / limit[members], out=leverage)
    leverage = np.minimum(leverage**goal.power, np.sqrt(1 / _TINY))
    leverage *= short[groups][:, components][members]
    errors = attempt.row_errors[attempt.task.rows_of(groups)][:, components]
    blame = (leverage * errors**goal.power).sum(axis=1)
    # Half the pilot goes by weight alone: a row may have been free of error by luck.
    reach = (leverage / leverage.sum(axis=0)).mean(axis=1)
    rows, stands_for = _draw_rows(reach + blame / max(blame.sum(), _TINY), count)
    # The pilot sums over groups, whereas only the worst of them has to pass.
    as_many_as_worst = ((aim / aim.max(axis=0)) ** goal.power).sum(axis=0)
    return task, Pilot(rows, leverage[rows] * stands_for[:, None] / as_many_as_worst)


def _draw_rows(odds: Floats, count: int) -> tuple[Ints, Floats]:
    """A systematic sample in proportion to the odds, and the number of rows each stands for."""
    chances = odds / odds.sum()
    draws = np.searchsorted(np.cumsum(chances), (np.arange(count) + 0.5) / count)
    rows, repeats = np.unique(draws, return_counts=True)
    return rows, repeats / (count * chances[rows])


def _rests_on_few(task: Task, hbar: Floats, profile: ResidualProfile) -> Bools:
    """Whether a few cases make up the variance of hbar, (c, G, k), as for a rare event: (G, k)."""
    squares = (hbar - np.tensordot(profile.masses, hbar, axes=1)) ** 2
    shares = squares / np.tensordot(profile.masses, squares, axes=1)
    return task.cases.size < _FEW_CASES * np.tensordot(profile.masses, shares**2, axes=1)


def _typical_size(task: Task) -> float:
    """The effective number of rows in the median row's group, under the least even weights."""
    sizes, groups = [], task.pairs.groups
    for weights in task.weights.rows:
        if groups is None:
            total, squares = np.abs(weights).sum(keepdims=True), np.array([weights @ weights])
        else:
            total, squares = np.bincount(groups, np.abs(weights)), np.bincount(groups, weights**2)
        effective = np.sort(total[squares > 0] ** 2 / squares[squares > 0])
        if len(effective):
            running = np.cumsum(effective)
            sizes.append(float(effective[np.searchsorted(running, running[-1] / 2)]))
    return min(sizes, default=float(task.size))


def _variance_of_cases(task: Task, hbar: Floats, profile: ResidualProfile) -> Floats:
    """The variance that the residuals give a total, from hbar over the profile, (c, ...)."""
    masses = profile.masses
    centred = hbar - np.tensordot(masses, hbar, axes=1)
    residuals = profile.residuals - masses @ profile.residuals
    direction = masses * residuals / np.maximum(np.sqrt(masses @ residuals**2), _TINY)
    linear = np.tensordot(direction, centred, axes=1) ** 2
    whole = np.tensordot(masses, centred**2, axes=1)
    variance = np.maximum(whole - linear, 0) + task.cases.level_share * linear
    return variance * min(float(each @ each) for each in task.weights.cases)
