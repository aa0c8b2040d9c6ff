"""Sorting in linear time, where NumPy's general sorts would take most of an analysis."""

import numpy as np

from marreg._typing import Floats, Ints

_FEWEST_FOR_RADIX = 2048
# A grid with so many cells has few values in the cells of the ranks that are wanted.
_CELLS = 2**18


def sort_with_order(values: Floats) -> tuple[Ints, Floats]:
    """A stable order, and the sorted values.

    Two radix passes sort the values as single-precision numbers. The merge sort that finishes the
    job has next to nothing to do.
    """
    if len(values) < _FEWEST_FOR_RADIX:
        order = np.argsort(values, kind="stable")
        return order, values[order]
    with np.errstate(all="ignore"):  # less a typical value, so that a distant origin costs nothing
        bits = (values - np.nan_to_num(values[len(values) // 2])).astype(np.float32).view(np.int32)
    keys = bits ^ ((bits >> 31) | np.int32(-(2**31)))  # in the order of the values, if unsigned
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    order = order.take(np.argsort((keys >> 16).astype(np.uint16).take(order), kind="stable"))
    nearly = values.take(order)
    last = np.argsort(nearly, kind="stable")
    return order.take(last), nearly.take(last)


def order_of_codes(codes: Ints) -> Ints:
    """The stable order of codes from 0 up. NumPy radix-sorts those of 16 bits or fewer."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max(initial=0))), kind="stable")


def rows_by(codes: Ints, count: int = 0) -> list[Ints]:
    """The rows that have the code 0, those that have 1, and so on, for at least `count` codes."""
    return np.split(order_of_codes(codes), np.bincount(codes, minlength=count).cumsum()[:-1])


def ranks_near(values: Floats, wanted: Ints) -> tuple[Ints, Floats]:
    """Each finite value's rank and the sorted values, exact at and around the `wanted` ranks.

    Many values are counted in the cells of a grid, and only those in or next to the cell of a
    wanted rank are sorted, unless they are all equal. The others share their cell's first rank,
    and its middle as a value.
    """
    sample = np.sort(values[:: len(values) // 512 + 1])
    low, high = float(sample[len(sample) // 200]), float(sample[-1 - len(sample) // 200])
    if len(values) < _CELLS or not 1e-6 * max(-low, high, 1e-290) < high - low < np.inf:
        order, ordered = sort_with_order(values)
        ranks = np.empty(len(values), np.intp)
        ranks[order] = np.arange(len(values))
        return ranks, ordered
    width = (high - low) / _CELLS
    cells = ((values.clip(low, high) - low) / width).astype(np.intp)
    counts = np.bincount(cells)
    ends = counts.cumsum()
    own = ends.searchsorted(np.append(wanted, [0, len(values) - 1]), "right")
    is_near, is_mixed = np.zeros((2, len(counts)), bool)
    is_near.put([own - 1, own, own + 1], True, mode="clip")
    ranks, stand_ins = (ends - counts).take(cells), low + width * (np.arange(len(counts)) + 0.5)
    rows = np.flatnonzero(is_near.take(cells))
    cells, values = cells.take(rows), values.take(rows)
    stand_ins[cells] = values
    is_mixed[cells[stand_ins.take(cells) != values]] = True
    ordered, places = stand_ins.repeat(counts), np.flatnonzero(is_mixed.repeat(counts))
    mixed = np.flatnonzero(is_mixed.take(cells))
    order, ordered[places] = sort_with_order(values[mixed])
    ranks[rows[mixed[order]]] = places
    return ranks, ordered
