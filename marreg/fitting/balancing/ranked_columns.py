"""The covariates in a form that is invariant to their units, their signs and the row order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from marreg._sorting import ranks_near
from marreg._typing import Floats, Ints

Bins: TypeAlias = NDArray[np.int16]

# Ranks are exact up to this many rows. Beyond, a step is misplaced by at most 1 row in 2,000.
MOST_BINS = 2049
# Values this close are tied: equal rows can get fitted values that differ by rounding.
ROUNDING = 2e-13
# A factor with no more levels than this becomes 0/1 columns, and so enters the products.
FEW_LEVELS = 6


@dataclass(frozen=True)
class CovariateColumns:
    """The covariates to balance."""

    numeric: Floats  # (n, p); constant, duplicate and 0/1 columns are allowed
    factors: Sequence[Ints]  # each (n,), integer codes


@dataclass(frozen=True)
class RankedColumns:
    """The covariates that vary, each once."""

    linear: Floats  # (p, n), standardised
    is_binary: NDArray[np.bool_]  # (p,)
    bins: Bins  # (q, n), the bin of each value's mid-rank; x and log x share a row
    counts: Ints  # (q, bins), the rows in each bin
    ranks: Floats  # (bins,), the rank that each bin stands for, between 0 and 1
    factors: list[Ints]  # those with many levels, coded 0, 1, ...


def rank_columns(covariates: CovariateColumns) -> RankedColumns:
    n = len(covariates.numeric)
    half = max(min(n, MOST_BINS) // 2, 1)
    factors = _distinct_factors(covariates.factors)
    columns = [*covariates.numeric.T, *_indicators(factors)]
    linear, bins = np.empty((len(columns), n)), np.empty((len(columns), n), np.int16)
    counts = np.empty((len(columns), 2 * half + 1), np.intp)
    for j, column in enumerate(columns):
        linear[j] = column
        bins[j], counts[j] = _bin_ranks(linear[j], half)
    varies = counts.max(axis=1) < n
    if not varies.all():
        linear, bins, counts = linear[varies], bins[varies], counts[varies]
    _standardise(linear)
    new_line, new_order = _new_lines(linear), _new_orders(bins, half)
    return RankedColumns(
        linear if new_line.all() else linear[new_line],
        np.count_nonzero(counts, axis=1)[new_line] == 2,
        bins[new_order],
        counts[new_order],
        0.5 + np.arange(-half, half + 1) / half * (n - 1) / (2 * n),
        [codes for codes in factors if codes.max() >= FEW_LEVELS],
    )


def _distinct_factors(factors: Sequence[Ints]) -> list[Ints]:
    kept: list[Ints] = []
    for factor in factors:
        codes = np.unique(factor, return_inverse=True)[1]
        if not any(_same_levels(codes, other) for other in kept):
            kept.append(codes)
    return kept


def _same_levels(codes: Ints, other: Ints) -> bool:
    renamed = np.empty(codes.max() + 1, np.intp)
    renamed[codes] = other
    return bool(codes.max() == other.max() and (renamed[codes] == other).all())


def _indicators(factors: list[Ints]) -> Iterator[NDArray[np.bool_]]:
    """Every level gets one, so that none is singled out as the reference."""
    for codes in factors:
        if codes.max() < FEW_LEVELS:
            yield from (codes == level for level in range(codes.max() + 1))


def _bin_ranks(column: Floats, half: int) -> tuple[Bins, Ints]:
    """Each row's bin and each bin's count. A change of sign mirrors them exactly.

    Evenly spaced order statistics, each with its ties, cut the sorted column into runs. A run's
    bin is its mid-rank, rounded about the middle.
    """
    n = len(column)
    lower = np.arange(half + 1) * (n - 1) // (2 * half)
    places = np.concatenate([lower, n - 1 - lower[::-1]])
    ranks, ordered = ranks_near(column, np.append(places, [n // 4, n - 1 - n // 4]))
    probes = ordered[places]
    typical = min(abs(ordered[n // 4]), abs(ordered[-1 - n // 4]))
    slack = ROUNDING * (np.abs(probes) + typical)  # a sum near zero has the rounding of its terms
    is_edge = np.zeros(n + 1, bool)
    is_edge[ordered.searchsorted(probes - slack)] = True
    is_edge[ordered.searchsorted(probes + slack, "right")] = True
    edges = is_edge.nonzero()[0]
    centred = np.rint((edges[1:] + edges[:-1] - n) * (half / max(n - 1, 1)))
    bin_of_run = (centred + half).astype(np.int16)
    sizes = np.diff(edges)
    counts = np.bincount(bin_of_run, sizes, 2 * half + 1).astype(np.intp)
    return bin_of_run.repeat(sizes).take(ranks), counts


def _standardise(columns: Floats) -> None:
    """Standardise in place. No value then exceeds sqrt(n), which limits an outlier's effect."""
    columns /= np.maximum(columns.max(axis=1), -columns.min(axis=1))[:, None]  # or squares overflow
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.sqrt(np.einsum("ij,ij->i", columns, columns) / columns.shape[1])[:, None]


def _new_lines(standardised: Floats) -> NDArray[np.bool_]:
    """Which columns are not an earlier one in other units."""
    correlation = standardised @ standardised.T / standardised.shape[1]
    return ~np.tril(np.abs(correlation) > 1 - 1e-11, -1).any(axis=1)


def _new_orders(bins: Bins, half: int) -> list[int]:
    """Which columns do not order the rows as an earlier one does, or in reverse."""
    first: dict[bytes, int] = {}
    for j, row in enumerate(bins):
        first.setdefault(min(row.tobytes(), (np.int16(2 * half) - row).tobytes()), j)
    return list(first.values())
