"""A double sum put together from passes over some of its groups and components."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.double_sum.interface import DoubleSum
from marreg.double_sum.partial_sums import Task


@dataclass(frozen=True)
class Patch:
    """The sums of a task, of which the entries marked `used`, (G, k) of the task, are kept."""

    task: Task
    sums: list[DoubleSum]
    used: Bools


@dataclass(frozen=True)
class _Piece:
    hbar: Callable[[Rows], Floats]
    used: Bools
    places: tuple[Ints, Ints]  # the groups and components of the entries used, in the full sum


def _joined_hbar(pieces: list[_Piece], shape: tuple[int, int], cases: Rows) -> Floats:
    """Each entry from the pass that settled it."""
    found = [piece.hbar(cases)[:, piece.used] for piece in pieces]
    values = np.empty((len(found[0]), *shape))
    for piece, entries in zip(pieces, found, strict=True):
        values[:, *piece.places] = entries
    return values


def join(whole: Task, patches: list[Patch], converged: bool) -> list[DoubleSum]:
    """The sums of `whole`, given patches that use each group and component exactly once."""
    shape = (len(whole.groups), len(whole.components))
    if len(patches) == 1 and patches[0].used.shape == shape:
        return [replace(each, converged=converged) for each in patches[0].sums]
    chi: dict[int, Floats] = {}
    joined = []
    for index, (_, v) in enumerate(whole.weights.uses):
        total, error = np.empty(shape), np.empty(shape)
        gradient, pieces = np.empty((*shape, whole.pairs.gradient.shape[1])), []
        for patch in patches:
            sums, (groups, components) = patch.sums[index], np.nonzero(patch.used)
            places = patch.task.groups[groups], patch.task.components[components]
            total[places], error[places] = sums.total[patch.used], sums.error[patch.used]
            gradient[places] = sums.gradient[patch.used]
            pieces.append(_Piece(sums.hbar, patch.used, places))
        if v not in chi:
            chi[v] = _join_chi(whole, patches, index)
        hbar = partial(_joined_hbar, pieces, shape)
        joined.append(DoubleSum(total, chi[v].__getitem__, hbar, gradient, error, converged))
    return joined


def _join_chi(whole: Task, patches: list[Patch], index: int) -> Floats:
    chi = np.empty((len(whole.components), whole.size))
    for patch in patches:
        task, values = patch.task, patch.sums[index].chi(slice(None))
        for component, used, column in zip(task.components, patch.used.T, values.T, strict=True):
            if used.any():
                rows = task.rows_of(used)
                chi[component, rows if task.rows is None else task.rows[rows]] = column[rows]
    return chi.T
