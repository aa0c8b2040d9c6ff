"""Array operations on values that are sorted within consecutive segments, one a group."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from marreg._typing import Bools, Floats, Ints


def run_starts(*keys: NDArray) -> Bools:
    """True at the first element, and wherever a key differs from the one before."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def segment_bounds(groups: Ints, n_groups: int) -> Ints:
    """(G + 1,): group g takes up bounds[g]:bounds[g + 1] of the sorted `groups`."""
    return np.searchsorted(groups, np.arange(n_groups + 1))


def search_keys(groups: Ints | int, values: Floats) -> NDArray[np.complex128]:
    """Keys for `np.searchsorted`, which orders complex numbers by real, then imaginary part."""
    keys = np.empty(values.shape, dtype=np.complex128)
    keys.real, keys.imag = groups, values
    return keys


def expand_ranges(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every index in start[i]:stop[i], in order, as the arrays (i, index)."""
    sizes = stop - start
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(sizes))[owner]


def prefix_ends(holds: Callable[[Ints], Bools], start: Ints, stop: Ints) -> Ints:
    """The first index in each start:stop at which `holds`, true on a prefix, fails (or stop)."""
    last_true, last = start - 1, stop - 1
    for bit in reversed(range(int((stop - start).max(initial=0)).bit_length())):
        trial = np.minimum(last_true + (1 << bit), last)
        last_true = np.where(holds(trial), trial, last_true)
    return last_true + 1


def cumulated(values: NDArray) -> NDArray:
    """The sums of the first 0, 1, ..., len(values) entries along the first axis."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]), dtype=values.dtype)
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


class RangeSums:
    """Sums of weights[start:stop] that are right to rounding.

    A plain cumulative sum of a million equal weights drifts by 1e-11, more than the mass of an
    atom. Here the leading bits of the weights add up exactly, and only the rest is rounded.
    """

    def __init__(self, weights: Floats) -> None:
        unit = np.spacing(4 * np.abs(weights).sum())
        leading = np.rint(weights / unit) * unit
        self._leading, self._rest = cumulated(leading), cumulated(weights - leading)

    def between(self, start: Ints | int, stop: Ints | slice) -> Floats:
        leading = self._leading[stop] - self._leading[start]
        return leading + (self._rest[stop] - self._rest[start])


def tail_bin_starts(below: Floats, above: Floats, mass: Floats, width: float) -> Bools:
    """Cut sorted values into bins of `width` in log odds, so that they are fine in both tails.

    `below` and `above` hold the mass on either side of each value, and `mass` its own. A value
    that fills a bin's width, as a heap or an extreme does, has a bin to itself.
    """
    with np.errstate(divide="ignore"):
        left = np.log(below / (above + mass)) / width
        right = np.log((below + mass) / above) / width
    alone = right - left >= 1
    # The offset keeps the median, which is often a value's exact edge, off a rounding boundary.
    starts = run_starts(np.floor(left + np.sqrt(0.5))) | alone
    starts[1:] |= alone[:-1]
    return starts


def slices(length: int, size: int) -> Iterator[slice]:
    """Cut range(length) into blocks of `size`, or of 1 if that is more."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, length, size))
