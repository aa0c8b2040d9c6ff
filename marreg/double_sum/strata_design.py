"""Where to cut the sorted residuals into strata: finely where h changes, as seen on a pilot."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.double_sum.error_budget import Goal, Pilot, ResidualProfile, first_pilot, first_rows
from marreg.double_sum.interface import NotFiniteError
from marreg.double_sum.partial_sums import Task
from marreg.double_sum.residual_views import graded_edges

STRATA_GOAL = Goal(tolerance=0.02, power=2)
STRATA_PILOT_ROWS = 1024

# The share of the allowed error that the design aims at, since the pilot is itself a sample.
_AIM = 0.85
# With fewer strata than this, hbar is too coarse for a standard error good to 1%.
_FEWEST = 32
_WIDEST = 1 / 12
_BINS = 96
_MOST_BINS = 2048
_TRIALS = 3
_CALL_SIZE = 65536


@dataclass(frozen=True)
class Strata:
    """Stretches of the sorted cases."""

    edges: Ints  # ranks, (S + 1,)
    single: Bools  # whether the stratum is one atom, and so is summed exactly, (S,)
    changes: Floats  # the mean change in h from each stratum to the next, (S - 1, k)


def design_strata(
    task: Task, pilot: Pilot | None, limits: tuple[float, float], rng: np.random.Generator
) -> Strata:
    """The fewest strata, within the limits, whose noise on the pilot's rows is negligible."""
    ranking, m = task.cases.ranking, task.cases.size
    rows = first_rows(task, STRATA_PILOT_ROWS) if pilot is None else pilot.rows
    ends = ranking.atom_edges[[0, 1, -2, -1]]
    # After a pass has failed, a closer look is cheap beside the next, and can find what it missed.
    closer = 0 if pilot is None else min(task.size // 16, _MOST_BINS // task.h.width)
    bins = np.union1d(ranking.snap(graded_edges(m, max(closer, _BINS))), ends)
    values = _sample(task, rows, bins, rng)
    if pilot is None:
        profile = ResidualProfile(ranking.residuals[(bins[:-1] + bins[1:]) // 2], np.diff(bins) / m)
        pilot = first_pilot(task, STRATA_GOAL, rows, values, profile)
    activity = _Activity.of(bins, values, pilot)
    count, fewest, most = activity.count_for(_AIM), max(limits[0], _FEWEST), limits[1]
    for _ in range(_TRIALS):
        count = min(max(count, fewest), most)
        edges = np.union1d(ranking.snap(activity.cuts(count)), ends)
        if len(ranking.atom_edges) <= 1.5 * len(edges):
            edges = ranking.atom_edges
        strata, noise = _try(task, pilot, edges, rng)
        excess = noise / _AIM
        if 0.85 < excess < 1.05 or strata.single.all() or count == (most if excess > 1 else fewest):
            break
        # The noise of a jump falls as 1 / S and that of a slope as S^(-3/2): assume the worse.
        count *= excess if excess > 1 else excess ** (2 / 3)
    return strata


def contrast(masses: Floats, single: Bools) -> Floats:
    """Factors, (S,), that turn one value from each stratum into a gauge of their sum's noise.

    The contrast of odd with even strata has the noise of the sum, and little else. For a jump its
    square is a quarter of the squared mass of a stratum, where the true variance averages a sixth.
    """
    sampled = np.where(single, 0.0, masses)
    links = (sampled[:-1] + sampled[1:]) / 4 * (-1.0) ** np.arange(len(masses) - 1)
    return -np.diff(links, prepend=0.0, append=0.0)


def _try(task: Task, pilot: Pilot, edges: Ints, rng: np.random.Generator) -> tuple[Strata, float]:
    """The strata with these edges, and their noise over that allowed for the worst component."""
    single = task.cases.ranking.single(edges)
    factors = contrast(np.diff(edges) / edges[-1], single)
    gauge, changes, last = np.zeros(pilot.weights.shape), [], np.empty((0, *pilot.weights.shape))
    for start in range(0, len(factors), 4 * _BINS):
        stop = start + 4 * _BINS
        values = _sample(task, pilot.rows, edges[start : stop + 1], rng)
        gauge += np.tensordot(factors[start:stop], values, axes=1)
        steps = np.abs(np.diff(values, axis=0, prepend=last))
        changes.append(np.einsum("spk,pk->sk", steps, pilot.weights))
        last = values[-1:]
    noise = float(np.sqrt((pilot.weights * gauge**2).sum(axis=0).max()))
    return Strata(edges, single, np.concatenate(changes)), noise


def _sample(task: Task, rows: Ints, edges: Ints, rng: np.random.Generator) -> Floats:
    """h for each of the rows and its own draw from each stratum, (S, P, k)."""
    cases, count = task.cases, len(edges) - 1
    per_call = -(-count // -(-count * len(rows) // _CALL_SIZE))
    bound, values = task.h.on(np.tile(rows, per_call)), []
    for start in range(0, count, per_call):
        strata = np.minimum(np.arange(start, start + per_call), count - 1)[:, None]
        offsets = rng.random((per_call, len(rows))) * np.diff(edges)[strata]
        ranks = edges[strata] + offsets.astype(np.intp)
        fitted, response = cases.at_ranks(ranks)
        y = (task.pairs.fitted[rows] - (0.0 if fitted is None else fitted)) + response
        values.append(np.reshape(bound(y.ravel()), (*y.shape, -1)).astype(float))
    found = np.concatenate(values)[:count]
    if not np.isfinite(found).all():
        raise NotFiniteError(np.nan)
    return found


@dataclass(frozen=True)
class _Activity:
    """How fast h changes along the sorted cases, on a fine grid, in units of the noise allowed.

    Strata of width w add a variance of w^2 jumps / 4 + w^3 drift^2 / 12 for each unit of mass.
    """

    ranks: Floats  # the edges of the grid's cells, (B + 1,)
    jumps: Floats  # squared changes for each unit of mass, (B,)
    drift: Floats  # changes for each unit of mass, (B,)

    @classmethod
    def of(cls, bins: Ints, values: Floats, pilot: Pilot) -> "_Activity":
        changes = np.abs(np.diff(values, axis=0))
        squares = np.einsum("bpk,pk->bk", changes**2, pilot.weights)
        sizes = np.einsum("bpk,pk->bk", changes, pilot.weights) / np.sqrt(pilot.weights.sum(0))
        masses = np.diff(bins) / bins[-1]
        # Cells of an eighth of a bin let the width of the strata change gradually.
        ranks = np.interp(np.arange(8 * len(masses) + 1) / 8, np.arange(len(bins)), bins)

        def density(links: Floats) -> Floats:
            """A change between two bins lies in either, with odds in the ratio of their masses."""
            padded = np.pad(links.max(axis=1) / (masses[:-1] + masses[1:]), 1)
            return np.repeat(padded[:-1] + padded[1:], 8)

        return cls(ranks, density(squares), density(sizes))

    @property
    def masses(self) -> Floats:
        return np.diff(self.ranks) / self.ranks[-1]

    def count_for(self, noise: float) -> float:
        """The number of strata that should leave this much noise."""
        widths = self._candidate_widths()
        variances = (widths**2 * self.jumps / 4 + widths**3 * self.drift**2 / 12) @ self.masses
        counts = (1 / widths) @ self.masses
        return float(np.exp(np.interp(-2 * np.log(noise), -np.log(variances), np.log(counts))))

    def cuts(self, count: float) -> Floats:
        """The edges of about `count` strata that share the noise equally."""
        running = np.cumsum(self.masses / self._candidate_widths(), axis=1)
        chosen = running[min(int(np.searchsorted(running[:, -1], count)), len(running) - 1)]
        marks = np.linspace(0, chosen[-1], round(count) + 1)
        return np.interp(marks, np.append(0.0, chosen), self.ranks)

    def _candidate_widths(self) -> Floats:
        """Widths, (variances, B), for ever smaller variances that one stratum may add."""
        variances = np.logspace(4, -12, 33)[:, None]
        widths = np.minimum(
            np.cbrt(variances / self.jumps), (3 * variances / self.drift**2) ** 0.25
        )
        widths = np.minimum(widths, _WIDEST)
        # A wide stratum beside one where h changes fast would catch some of its changes, so widths
        # grow no faster than the distance from it.
        places = (self.ranks[:-1] + self.ranks[1:]) / (2 * self.ranks[-1])
        rising = np.minimum.accumulate(widths - places, axis=1) + places
        falling = np.minimum.accumulate((widths + places)[:, ::-1], axis=1)[:, ::-1] - places
        return np.maximum(np.minimum(rising, falling), 0.5 / self.ranks[-1])
