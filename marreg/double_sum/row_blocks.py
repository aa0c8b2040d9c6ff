"""A block of rows: h on it at given residuals, and sums over its groups."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.partial_sums import Task

# BLAS multiplies thin matrices several times faster in pieces this long.
PIECE = 4096
# Below this many rows to a group, a product for each group costs more than it saves.
_SHORT_GROUP = 64


@dataclass(frozen=True)
class Columns:
    """In column c, a row of class r gets y = (its fitted value - fitted[c, r]) + response[c, r].

    Rows take the R classes in turn. Where h is not finite in column c, column `fallback[c]` stands
    in for it.
    """

    response: Floats  # (C, R)
    fitted: Floats | None  # (C, R); None for 0
    fallback: Ints  # (C,)


class Block:
    """Rows bound to h once. A short block is repeated, so that a call covers several columns."""

    def __init__(self, task: Task, columns: Columns, rows: Rows, call_size: int) -> None:
        self.columns = columns
        self.fitted = task.pairs.fitted[rows]
        self.size = len(self.fitted)
        count = len(columns.response)
        calls = -(-count // max(call_size // self.size, 1))
        self.per_call = -(-count // calls)
        if self.per_call == 1:
            self.bound = task.h.on(rows)
        else:
            index = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
            self.bound = task.h.on(np.tile(index, self.per_call))
        self.y = np.empty((self.per_call, self.size))

    def evaluate(self, wanted: Ints, buffer: Floats) -> Floats:
        """h in the wanted columns, (k, c, b), as a view of `buffer`."""
        for start in range(0, len(wanted), self.per_call):
            # The last call repeats a column to fill the rows that are bound.
            self._impute(wanted.take(np.arange(start, start + self.per_call), mode="clip"))
            values = self.bound(self.y.ravel()).T
            buffer[:, start : start + self.per_call] = values.reshape(-1, *self.y.shape)
        return buffer[:, : len(wanted)]

    def _impute(self, wanted: Ints) -> None:
        if self.columns.fitted is None:
            _cycle(np.add, self.fitted[None], self.columns.response[wanted], self.y)
        else:
            _cycle(np.subtract, self.fitted[None], self.columns.fitted[wanted], self.y)
            _cycle(np.add, self.y, self.columns.response[wanted], self.y)


class GroupSums:
    """Inner products over each of the g groups that are `present` in a block sorted by group."""

    def __init__(self, groups: Ints | None, size: int) -> None:
        self.firsts = self.present = np.zeros(1, dtype=np.intp)
        if groups is not None:
            self.firsts = np.flatnonzero(np.diff(groups, prepend=-1))
            self.present = groups[self.firsts]
        self.short = size < _SHORT_GROUP * len(self.firsts)
        cuts = self.firsts[:1] if self.short else np.union1d(self.firsts, np.arange(0, size, PIECE))
        self.pieces = list(map(slice, cuts.tolist(), [*cuts[1:].tolist(), size]))
        self.first_pieces = np.searchsorted(cuts, self.firsts)

    def __call__(self, left: Floats, right: Floats) -> Floats:
        """The inner products in each group: from (a, b) and (c, b) to (g, a, c)."""
        if self.short:
            sums = [np.add.reduceat(right * each, self.firsts, axis=1) for each in left]
            return np.array(sums).transpose(2, 0, 1)
        if len(self.firsts) == 1 and min(len(left), len(right)) == 1:
            return (left @ right.T)[None]
        parts = np.array([left[:, piece] @ right[:, piece].T for piece in self.pieces])
        return np.add.reduceat(parts, self.first_pieces)


def _cycle(operation: np.ufunc, left: Floats, table: Floats, out: Floats) -> None:
    """Combine `left` with `table`, (c, R), repeated along the rows of `out`, (c, b)."""
    classes = table.shape[1]
    if classes == 1:
        operation(left, table, out=out)
        return
    turns, rest = divmod(out.shape[1], classes)
    whole = turns * classes
    operation(
        left[:, :whole].reshape(len(left), turns, classes),
        table[:, None],
        out=out[:, :whole].reshape(len(out), turns, classes),
    )
    if rest:
        operation(left[:, whole:], table[:, :rest], out=out[:, whole:])
