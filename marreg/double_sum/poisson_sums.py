"""E h(X_i, Y) for a Poisson Y with mean r_i, and its derivative E[h (Y - r_i)] / r_i.

The counts that matter lie within some 8 sqrt(r) of r. Where they are too many, every d-th is
taken, from a random start. That is exact to rounding for a smooth h. For any other it is unbiased,
and the errors of the rows cancel.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from marreg._progress import progress
from marreg._typing import Floats, Ints
from marreg.double_sum.discrete_sums import finite
from marreg.double_sum.interface import Integrand

REACH = 8.0  # in standard deviations; less than 1e-15 of the mass lies beyond
_NEGLIGIBLE = 1e-12  # the share of a sum that its outermost terms may have
_EVALUATIONS = 10_000_000  # of h, up to which no count is left out
_FEWEST_COUNTS = 48  # in each of two lattices, whose step is then under half a standard deviation
_BLOCK_ROWS, _BLOCK_CELLS = 4096, 32768
_STIRLING_FROM = 1000
_SMALL = np.arange(float(_STIRLING_FROM))
_LOG_MODAL_MASS = special.xlogy(_SMALL, _SMALL) - _SMALL - special.gammaln(_SMALL + 1)


def poisson_mass(counts: Floats, mean: Floats) -> Floats:
    """P(Y = k) as P(Y = k | mean k) times the likelihood ratio, which keeps the digits at 1e12."""
    with np.errstate(all="ignore"):
        modal = _LOG_MODAL_MASS[np.minimum(counts, _STIRLING_FROM - 1).astype(np.intp)]
        if counts.max(initial=0) >= _STIRLING_FROM:
            stirling = -np.log(2 * np.pi * counts) / 2 - 1 / (12 * counts) + counts**-3.0 / 360
            modal = np.where(counts < _STIRLING_FROM, modal, stirling)
        excess = counts - mean
        return np.exp(modal + excess - special.xlog1py(counts, np.maximum(excess / mean, -1.0)))


def count_window(mean: Floats, reach: float = REACH) -> tuple[Floats, Floats]:
    """The lowest and the highest count that matter. The right tail is the longer."""
    spread = reach * np.sqrt(mean)
    return np.maximum(np.floor(mean - spread), 0.0), np.ceil(mean + spread + reach**2 / 5)


def poisson_at_most(thresholds: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """P(Y <= t) and its derivative, for thresholds (b or 1, k) and means (b,)."""
    lowest, highest = count_window(mean, 1.5 * REACH)
    counts, means = np.broadcast_arrays(np.floor(thresholds), mean[:, None])
    below, slope = (counts > highest[:, None]).astype(float), np.zeros(counts.shape)
    near = (counts >= lowest[:, None]) & (counts <= highest[:, None])
    counts, means = counts[near], np.maximum(means[near], 1e-300)
    below[near], slope[near] = special.pdtr(counts, means), -poisson_mass(counts, means)
    return below, slope


@dataclass(frozen=True)
class PoissonMeans:
    """The Poisson expectations of h. Each array is (rows, k)."""

    chi: Floats
    slope: Floats
    error: Floats  # of either sign; 0 where no count was left out


def poisson_row_sums(h: Integrand, mean: Floats, exact: bool) -> PoissonMeans:
    mean = np.maximum(mean, 1e-300)
    most = np.inf if exact else max(_EVALUATIONS // len(mean), 2 * _FEWEST_COUNTS)
    starts = np.random.default_rng(0).random((2, len(mean)))  # fixed, so that results repeat
    found, order = np.zeros((3, len(mean), h.width)), np.argsort(mean)
    firsts = range(0, len(mean), _BLOCK_ROWS)
    for first in progress(firsts, len(firsts), "Sum over counts"):
        rows = order[first : first + _BLOCK_ROWS]
        lattice = _Lattice(h, rows, mean[rows], REACH, most)
        while (sums := lattice.averaged(starts[:, rows])) is None:
            # h grows so fast that the tails matter. It ends by overflowing, if not before.
            lattice = replace(lattice, reach=2 * lattice.reach, most=2 * lattice.most)
        found[:, rows] = sums
    return PoissonMeans(*found)


@dataclass(frozen=True)
class _Lattice:
    """Evenly spaced counts for each of some rows."""

    h: Integrand
    rows: Ints
    mean: Floats
    reach: float
    most: float  # counts for each row

    def averaged(self, starts: Floats) -> Floats | None:
        """chi, its slope and its error, (3, b, k); None if the counts do not reach far enough."""
        lowest, highest = count_window(self.mean, self.reach)
        spans = highest - lowest + 1
        if spans.max() <= self.most:
            whole = self._sums(lowest, np.ones(len(spans)), int(spans.max()))
            return None if whole is None else np.array([*whole, np.zeros_like(whole[0])])
        size = int(self.most) // 2
        steps = np.ceil(spans / size) // 2 * 2 + 1  # odd, to meet even and odd counts alike
        first, second = (self._sums(lowest + np.floor(u * steps), steps, size) for u in starts)
        if first is None or second is None:
            return None
        return np.array([*(first + second) / 2, (first[0] - second[0]) / 2])

    def _sums(self, lowest: Floats, steps: Floats, size: int) -> Floats | None:
        rows, mean = len(self.rows), self.mean
        width = min(max(_BLOCK_CELLS // rows, 1), size)
        bound = self.h.on(np.tile(self.rows, width))
        total, moment, extent, edges = np.zeros((4, rows, self.h.width))
        mass, drift = np.zeros((2, rows, 1))
        for start in range(0, size, width):
            # The rows are bound for a full chunk, so the last one repeats a count and drops it.
            places = np.minimum(np.arange(start, start + width), size - 1)
            counts = lowest + places[:, None] * steps
            with np.errstate(all="ignore"):
                values = finite(bound(counts.flatten()), counts.ravel())
            counts = counts[: size - start]
            masses = poisson_mass(counts, mean)[:, :, None]
            terms = masses * values.reshape(width, rows, -1)[: size - start]
            excess = (counts - mean)[:, :, None]
            mass += masses.sum(axis=0)
            drift += (masses * excess).sum(axis=0)
            total += terms.sum(axis=0)
            moment += (terms * excess).sum(axis=0)
            extent += np.abs(terms).sum(axis=0)
            if start == 0:
                edges += np.abs(terms[0]) * (lowest >= steps)[:, None]
        edges += np.abs(terms[-1])
        if np.any(edges.sum(axis=0) > _NEGLIGIBLE * extent.sum(axis=0)):
            return None
        chi = total / mass
        return np.array([chi, (moment - chi * drift) / mass / mean[:, None]])
