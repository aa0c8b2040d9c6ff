"""The route for any h: pair each row with one case from each stratum of the sorted residuals.

Every row has its own draws, so the noise averages out over the rows. Each stratum's sum over the
rows gives hbar there, and the derivatives come from shifting the residuals along that curve, at
no cost in evaluations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints, Rows
from marreg._wide_matrix import weighted_sums
from marreg.double_sum.error_budget import Pilot, ResidualProfile, allowed_errors
from marreg.double_sum.partial_sums import Attempt, Task
from marreg.double_sum.residual_views import ResidualViews
from marreg.double_sum.row_blocks import Columns
from marreg.double_sum.row_pass import Rule, attempt_from, sweep
from marreg.double_sum.strata_derivative import (
    Sidesteps,
    cell_edges,
    choose_sidesteps,
    difference_matrix,
)
from marreg.double_sum.strata_design import STRATA_GOAL, Strata, contrast, design_strata

# Primes, so that the classes of rows do not fall in step with a period in the data.
_CLASS_COUNTS = (509, 1021, 2039, 4093, 8191, 16381, 32749, 65521)
# The share of a variance that may hide inside strata. It moves a standard error by about 0.5%.
_MOST_BLUR = 0.015
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class _Cells:
    """Sums over slices of the sorted cases that nest in the strata, for one set of case weights."""

    masses: Floats  # sum of W, (B,)
    means: Floats  # of the residuals, (B,)
    gradients: Floats  # sum of W J, (B, p)
    strata: Ints  # the stratum of each, (B,)


@dataclass(frozen=True)
class _PiecewiseLine:
    """hbar at the complete cases: a line in each stratum, through its mean."""

    levels: Floats  # (S, G, k)
    slopes: Floats  # (S, G, k)
    centres: Floats  # (S,)
    strata: Ints  # of each case, (m,)
    residuals: Floats  # (m,)

    def __call__(self, cases: Rows) -> Floats:
        strata = self.strata[cases].astype(np.intp)
        values = self.slopes.take(strata, axis=0)
        values *= (self.residuals[cases] - self.centres[strata])[:, None, None]
        values += self.levels.take(strata, axis=0)
        return values


def strata_attempt(
    task: Task, pilot: Pilot | None, limits: tuple[float, float], rng: np.random.Generator
) -> tuple[Attempt, float]:
    """One pass, with about as many strata as `limits` allow, and the number that hbar needs.

    The draws follow the first case weights.
    """
    cases, strata = task.cases, design_strata(task, pilot, limits, rng)
    ordered = [each[cases.ranking.order] for each in task.weights.cases]
    edges = cell_edges(cases, strata.edges)
    cells = [_cells(cases, strata, edges, each) for each in ordered]
    profile = _profile(cases, strata, cells[0])
    sidesteps = choose_sidesteps(cases, edges, profile.residuals, strata.changes)
    columns = _columns(task, strata, sidesteps, ordered[0], rng)
    knots = np.append(
        profile.residuals, cases.ranking.residuals[sidesteps.ranks] + sidesteps.shifts
    )
    shifts = [difference_matrix(knots, each.means, cases.step) for each in cells]
    count, unused = len(strata.single), (0, len(knots) - len(strata.single))
    rule = Rule(
        columns=columns,
        means=np.array([np.pad(_means(each, profile.residuals), unused) for each in cells]),
        slopes=np.array([shift @ each.masses for shift, each in zip(shifts, cells, strict=True)]),
        case_slopes=np.array([s @ each.gradients for s, each in zip(shifts, cells, strict=True)]),
        checks=np.pad(contrast(profile.masses, strata.single), unused)[None],
    )
    swept = sweep(task, rule)
    # The rows' independent noise, and an error that they share: R draws resolve only 1 / R.
    sums, classes = swept.row_sums, columns.response.shape[1]
    errors = np.sqrt(sums.squared_errors + (sums.errors / classes) ** 2)
    allowed = allowed_errors(task, STRATA_GOAL, sums, swept.unsigned_hbar[:, :count], profile)
    lines = _lines(cases, strata, swept.hbar[:, :count], profile.residuals)
    attempt = attempt_from(task, rule, swept, lines, errors, allowed)
    blur = (
        _within_variance(task, strata, profile, swept.hbar[:, :count])
        / (allowed / STRATA_GOAL.tolerance) ** 2
    )
    blur = np.nan_to_num(blur.max(axis=0) / _MOST_BLUR)
    return replace(attempt, excess=np.maximum(attempt.excess, blur)), float(blur.max()) * count


def can_share_draws(cases: ResidualViews, first: Floats, other: Floats) -> bool:
    """Whether draws by the `first` case weights serve the `other` too.

    They do if the two have nearly the same shape within a stratum, as weights that differ by a
    smooth function of the residual have. The limit keeps the bias under 0.01 standard errors.
    """
    if other is first:
        return True
    order, gap = cases.ranking.order, 0.0
    for one, two in zip(*(np.array_split(each[order], 32) for each in (first, other)), strict=True):
        if len(one):
            gap = max(gap, np.abs(np.cumsum(two - one * (two.sum() / one.sum()))).max())
    return bool(gap <= 0.02 * np.sqrt(other @ other))


def _cells(cases: ResidualViews, strata: Strata, edges: Ints, weights: Floats) -> _Cells:
    """The cells' sums, from `weights` in the order of the residuals."""
    ranking, m = cases.ranking, cases.size
    masses = np.add.reduceat(weights, edges[:-1]) + _TINY  # a cell without weight has a mean too
    means = np.add.reduceat(weights * ranking.residuals, edges[:-1]) / masses
    members = sparse.csr_array((weights, ranking.order, edges), shape=(len(masses), m))
    return _Cells(
        masses=masses,
        means=np.clip(means, ranking.residuals[edges[:-1]], ranking.residuals[edges[1:] - 1]),
        gradients=weighted_sums(members, cases.gradient),
        strata=np.searchsorted(strata.edges, edges[:-1], side="right") - 1,
    )


def _profile(cases: ResidualViews, strata: Strata, cells: _Cells) -> ResidualProfile:
    """The mean residual and mass of each stratum. An atom's mean is exactly its residual."""
    residuals, edges = cases.ranking.residuals, strata.edges
    masses = np.bincount(cells.strata, cells.masses).astype(float)
    means = np.bincount(cells.strata, cells.masses * cells.means) / masses
    return ResidualProfile(np.clip(means, residuals[edges[:-1]], residuals[edges[1:] - 1]), masses)


def _means(cells: _Cells, centres: Floats) -> Floats:
    """The factors that give chi. Other case weights than the draws' also move a stratum's mean."""
    moved = np.bincount(cells.strata, cells.masses * (cells.means - centres[cells.strata]))
    return np.bincount(cells.strata, cells.masses) + _slope_matrix(centres).T @ moved


def _slope_matrix(centres: Floats) -> sparse.csr_array:
    """The matrix from the levels of the strata to their slopes, between neighbours, (S, S)."""
    own = np.arange(len(centres))
    before, after = np.maximum(own - 1, 0), np.minimum(own + 1, own[-1])
    span = centres[after] - centres[before]
    inverse = np.divide(1, span, out=np.zeros_like(span), where=span > 0)
    places = np.tile(own, 2), np.concatenate([before, after])
    return sparse.csr_array((np.concatenate([-inverse, inverse]), places), shape=(len(own),) * 2)


def _columns(
    task: Task, strata: Strata, sidesteps: Sidesteps, weights: Floats, rng: np.random.Generator
) -> Columns:
    """The draws from the S strata, then the sidesteps, which fall back on their strata."""
    count = len(strata.single)
    affordable = [each for each in _CLASS_COUNTS if each * count <= task.cases.size]
    classes = min(task.size, max(affordable, default=_CLASS_COUNTS[0]))
    fixed = np.repeat(sidesteps.ranks[:, None], classes, axis=1)
    ranks = np.vstack([_draw(strata.edges, weights, classes, rng), fixed])
    fitted, response = task.cases.at_ranks(ranks)
    response[count:] += sidesteps.shifts[:, None]
    homes = np.searchsorted(strata.edges, sidesteps.ranks, side="right") - 1
    return Columns(response, fitted, np.append(np.arange(count), homes))


def _draw(edges: Ints, weights: Floats, classes: int, rng: np.random.Generator) -> Ints:
    """Ranks, (S, R): a systematic sample of each stratum by weight, dealt out at random."""
    running, sizes = np.cumsum(weights), np.diff(edges)
    ends = running[edges[1:] - 1]
    starts = np.append(0.0, ends[:-1])
    # Case j is drawn as often as whole numbers fall in its stretch of 0 to R.
    running -= np.repeat(starts, sizes)
    running *= np.repeat(classes / np.maximum(ends - starts, _TINY), sizes)
    running += np.repeat(rng.random(len(sizes)), sizes)
    drawn = np.minimum(running.astype(np.intp), classes)
    drawn[edges[1:] - 1] = classes
    drawn += np.repeat(np.arange(len(sizes)) * classes, sizes)
    ranks = np.cumsum(np.bincount(drawn))[:-1].reshape(len(sizes), classes)
    return rng.permuted(ranks, axis=1, out=ranks)


def _within_variance(
    task: Task, strata: Strata, profile: ResidualProfile, levels: Floats
) -> Floats:
    """The variance of a total that hides inside the strata, (U, G, k), from levels, (U, S, G, k).

    Where rows share their covariates, hbar has steps. Each shows as a level off the line between
    its neighbours, and blurs the influence values of the cases in its stratum.
    """
    centres = profile.residuals
    span = np.maximum(centres[2:] - centres[:-2], _TINY)
    share = ((centres[1:-1] - centres[:-2]) / span)[:, None, None]
    off_line = levels[:, 1:-1] - levels[:, :-2] - share * (levels[:, 2:] - levels[:, :-2])
    sampled = np.where(strata.single, 0.0, profile.masses)[1:-1]
    weights = task.weights.cases[0]
    return np.einsum("s,usgk->ugk", sampled, off_line**2) * (weights @ weights)


def _lines(
    cases: ResidualViews, strata: Strata, levels: Floats, centres: Floats
) -> list[_PiecewiseLine]:
    """hbar for each of the row weights, from its levels, (U, S, G, k)."""
    count, to_slopes = len(centres), _slope_matrix(centres)
    labels = np.arange(count, dtype=np.min_scalar_type(count))
    members = np.empty(cases.size, dtype=labels.dtype)
    members[cases.ranking.order] = np.repeat(labels, np.diff(strata.edges))
    return [
        _PiecewiseLine(
            each.copy(),
            (to_slopes @ each.reshape(count, -1)).reshape(each.shape),
            centres,
            members,
            cases.residuals,
        )
        for each in levels
    ]
