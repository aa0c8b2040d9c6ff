"""Views of the residuals that the fast routes share, each built on first use."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marreg._block_matrix import BlockMatrix
from marreg._sorting import sort_with_order
from marreg._typing import Bools, Floats, Ints
from marreg._wide_matrix import row_squares
from marreg.double_sum.derivative_in_y import difference_step, usable_step
from marreg.double_sum.distribution.sparse_sides import is_sparse
from marreg.double_sum.interface import Pairs
from marreg.inference.checks.directions import orthonormal

_SAMPLE = 4096
_TAIL_SHARE = 1 / 256
_LEAST_LEVEL_SHARE = 0.01


@dataclass(frozen=True)
class Sketch:
    """A stand-in for the sorted residuals that costs no sort: both tails in full, and a sample."""

    values: Floats  # increasing
    ranks: Floats  # the number of residuals below each, estimated outside the tails

    def at(self, ranks: Floats) -> Floats:
        return np.interp(ranks, self.ranks, self.values)

    def count(self, lower: float, upper: float) -> float:
        """About how many residuals lie between the limits."""
        first = np.searchsorted(self.values, lower, side="left")
        last = np.searchsorted(self.values, upper, side="right") - 1
        return float(self.ranks[last] - self.ranks[first] + 1) if first <= last else 0.0


@dataclass(frozen=True)
class Ranking:
    """The cases in the order of their residuals. An atom is a run of identical cases."""

    order: Ints  # (m,)
    residuals: Floats  # increasing, (m,)
    atom_edges: Ints  # the rank at which each atom starts, and then m

    def snap(self, ranks: Floats | Ints) -> Ints:
        """Edges that split no atom. A rank inside an atom sets that atom apart."""
        whole = np.rint(ranks).astype(np.intp)
        above = np.searchsorted(self.atom_edges, whole, side="left")
        below = np.searchsorted(self.atom_edges, whole, side="right") - 1
        return self.atom_edges[np.union1d(above, below)]

    def single(self, edges: Ints) -> Bools:
        """Whether each stretch between `edges` is one atom."""
        return np.diff(np.searchsorted(self.atom_edges, edges)) == 1


class ResidualViews:
    """The complete cases of `pairs`."""

    def __init__(self, pairs: Pairs) -> None:
        self.response = pairs.case_response
        self.fitted = pairs.case_fitted
        self.gradient: Any = pairs.case_gradient
        self.residuals = pairs.residuals
        self._theta_known = pairs.theta_known
        self.size = len(self.residuals)
        self._sample = scattered_places(self.size, _SAMPLE)
        self._magnitude = float(np.abs(self.response[self._sample]).max())

    @cached_property
    def step(self) -> float:
        """The half-width of the wide difference."""
        return usable_step(difference_step(self.ranking.residuals), self._magnitude)

    @cached_property
    def approximate_step(self) -> float:
        """`step` from a sample, which needs no ranking."""
        step = difference_step(self.residuals[self._sample])
        return usable_step(step * (len(self._sample) / self.size) ** (1 / 3), self._magnitude)

    @cached_property
    def sketch(self) -> Sketch:
        sample = np.sort(self.residuals[self._sample])
        depth = int(_TAIL_SHARE * len(sample))
        low = np.sort(self.residuals[self.residuals < sample[depth]])
        high = np.sort(self.residuals[self.residuals > sample[-1 - depth]])
        body = sample[depth : len(sample) - depth]
        first, last = len(low), self.size - len(high)
        ranks = (
            np.arange(first),
            np.linspace(first, last - 1, len(body)),
            np.arange(last, self.size),
        )
        return Sketch(np.concatenate([low, body, high]), np.concatenate(ranks))

    @cached_property
    def ranking(self) -> Ranking:
        order, residuals = sort_with_order(self.residuals)
        fresh = residuals[1:] != residuals[:-1]
        if not fresh.all():
            # Equal residuals from different fitted values can round to different imputations.
            fitted = self.fitted[order]
            if (~fresh & (fitted[1:] != fitted[:-1])).any():
                order = np.lexsort((self.fitted, self.residuals))
                fitted = self.fitted[order]
            fresh |= fitted[1:] != fitted[:-1]
        return Ranking(order, residuals, np.flatnonzero(np.concatenate([[True], fresh, [True]])))

    def at_ranks(self, ranks: Ints) -> tuple[Floats | None, Floats]:
        """What to subtract from a fitted value (None for nothing), and then add, to impute it."""
        if not self.share_fitted_values:
            return None, self.ranking.residuals[ranks]
        chosen = self.ranking.order[ranks]
        return self.fitted[chosen], self.response[chosen]

    @cached_property
    def share_fitted_values(self) -> bool:
        """Whether some cases share a fitted value.

        Only then do imputations land exactly on observed responses, so that rounding matters.
        """
        return len(np.unique(self.fitted[self._sample])) < len(self._sample)

    @cached_property
    def level_share(self) -> float:
        """How much of the noise in the mean residual reaches an estimate through theta.

        All of it if the model has an intercept, and none if theta is known. Between them least
        squares passes on the R-squared of a constant on the gradient, and an efficient estimator
        less, hence the power. The floor keeps a standard error that is truly 0 from being chased.
        """
        if self._theta_known:
            return _LEAST_LEVEL_SHARE
        if is_sparse(self.gradient):
            columns: Any = BlockMatrix(self.gradient.left[self._sample]).T
            mass = np.full(len(self._sample), 1 / len(self._sample))
            lengths = np.sqrt(row_squares(columns)).clip(1e-150)
            means = orthonormal(columns / lengths[:, None], mass) @ mass
            return max(float(means @ means) ** 4, _LEAST_LEVEL_SHARE)
        gradient = self.gradient[self._sample]
        gradient = gradient / np.maximum(np.abs(gradient).max(axis=0), np.finfo(float).tiny)
        fit = gradient @ np.linalg.lstsq(gradient, np.ones(len(gradient)), rcond=None)[0]
        return max(float(fit.mean()) ** 4, _LEAST_LEVEL_SHARE)


def scattered_places(size: int, count: int) -> Ints:
    """At most `count` distinct places among `size`, evenly spread but with no period."""
    if size <= count:
        return np.arange(size)
    golden = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique((golden * size).astype(np.intp))


def graded_edges(size: int, body: int) -> Ints:
    """Ranks from 0 to `size` that cut `body` equal bins, the outer ones halved down to one case."""
    even = np.linspace(0, size, body + 1).astype(np.intp)
    tail = 2 ** np.arange(int(np.log2(max(size / body, 1))) + 1)
    return np.unique(np.concatenate([even, tail, size - tail]))
