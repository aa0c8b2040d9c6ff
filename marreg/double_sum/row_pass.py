"""One pass over the rows, evaluating h at C residuals for each. Both fast routes are built on it.

A route supplies a rule: the residuals, and the linear combinations of h over them that it needs.
The n by C values are never held. A few columns at a time are reduced along both axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from marreg._progress import progress
from marreg._sorting import order_of_codes
from marreg._typing import Floats, Rows
from marreg.double_sum.interface import DoubleSum, NotFiniteError
from marreg.double_sum.partial_sums import Attempt, Task
from marreg.double_sum.row_blocks import PIECE, Block, Columns, GroupSums

# Values in one call of h: enough to hide the overhead of pandas.
_CALL_SIZE = 131072
# Columns evaluated between reductions. More would leave the cache.
_COLUMNS_HELD = 9


@dataclass(frozen=True)
class Rule:
    """Factors for the C columns, under each of the V case weights."""

    columns: Columns
    means: Floats  # give chi from a row's values, (V, C)
    slopes: Floats  # give chi', (V, C)
    case_slopes: Floats  # give sum_j W_j hbar'(e_j) J_j from hbar in the columns, (V, C, p)
    checks: Floats  # the absolute values of these combinations add up to chi's error, (Q, C)


@dataclass(frozen=True)
class RowSums:
    """Sums over the rows of each group, all (U, G, k), with chi under the first case weights."""

    size: Floats  # of |A| |chi|
    variance: Floats  # of A^2 (chi less its A^2-weighted mean)^2
    errors: Floats  # of |A| times the error of chi
    squared_errors: Floats  # of the squares of those terms


@dataclass(frozen=True)
class Swept:
    """What a pass leaves."""

    chi: list[Floats]  # V arrays, (n, k)
    row_errors: Floats  # of chi, (n, k)
    hbar: Floats  # in the columns, (U, C, G, k)
    unsigned_hbar: Floats  # the same with |A| for A
    gradients: list[Floats]  # for each weighting, (G, k, p)
    row_sums: RowSums


def sweep(task: Task, rule: Rule) -> Swept:
    """Evaluate every row in every column.

    Raises NotFiniteError, with a share of NaN, at the first value that no fallback mends.
    """
    n, classes = task.size, rule.columns.response.shape[1]
    call_size = max(_CALL_SIZE // max(task.h.width // 4, 1), PIECE)
    height = min(classes * -(-n // (classes * max(round(n / call_size), 1))), n)
    groups, running = task.pairs.groups, _Running(task, rule)
    order = None if groups is None else order_of_codes(groups)
    starts = range(0, n, height)
    for start in progress(starts, len(starts), "Double sum"):
        stretch = slice(start, min(start + height, n))
        rows: Rows = stretch if order is None else order[stretch]
        running.add(rows, Block(task, rule.columns, rows, call_size))
    return running.finish()


def attempt_from(
    task: Task,
    rule: Rule,
    swept: Swept,
    hbar: Sequence[Callable[[Rows], Floats]],
    errors: Floats,
    allowed: Floats,
) -> Attempt:
    """Collect a pass, given hbar for each of the row weights and its errors, (U, G, k)."""
    chi = [each.__getitem__ for each in swept.chi]
    sums = [
        DoubleSum(
            np.tensordot(rule.means[v], swept.hbar[u], 1), chi[v], hbar[u], gradient, errors[u]
        )
        for (u, v), gradient in zip(task.weights.uses, swept.gradients, strict=True)
    ]
    excess = (errors / allowed).max(axis=0)
    return Attempt(task, sums, excess, allowed, swept.row_errors, rule.means.shape[1])


class _Running:
    """The sums over the blocks so far."""

    def __init__(self, task: Task, rule: Rule) -> None:
        self.task, self.rule = task, rule
        (n, p), k, groups = task.pairs.gradient.shape, task.h.width, task.pairs.n_groups
        self.factors = np.vstack([rule.means, rule.slopes, rule.checks])
        # Row weights of both signs are followed by their absolute values.
        count = len(task.weights.rows)
        self.signed = [u for u, each in enumerate(task.weights.rows) if each.min() < 0]
        self.unsigned = np.arange(count)
        self.unsigned[self.signed] = count + np.arange(len(self.signed))
        self.chi = [np.empty((k, n)) for _ in rule.means]
        self.row_errors = np.empty((k, n))
        self.hbar = np.zeros((groups, count + len(self.signed), k, self.factors.shape[1]))
        self.row_terms = np.zeros((groups, len(task.weights.uses) * k, p))
        self.plain_sums = np.zeros((groups, count, 2 * k))
        self.squared_sums = np.zeros((groups, count, 4 * k))
        self.centre: Floats | None = None

    def add(self, rows: Rows, block: Block) -> None:
        pairs, count = self.task.pairs, len(self.chi)
        by_group = GroupSums(None if pairs.groups is None else pairs.groups[rows], block.size)
        weights = [each[rows] for each in self.task.weights.rows]
        stacked = np.array([*weights, *(np.abs(weights[u]) for u in self.signed)])
        combined = self._add_columns(block, stacked, by_group)
        chi, slopes, checks = np.split(combined, [count, 2 * count], axis=1)
        errors = np.abs(checks, out=checks).sum(axis=1)
        for component, (own_chi, own_errors) in enumerate(zip(chi, errors, strict=True)):
            self.row_errors[component][rows] = own_errors
            for target, values in zip(self.chi, own_chi, strict=True):
                target[component][rows] = values
        weighted = np.concatenate([weights[u] * slopes[:, v] for u, v in self.task.weights.uses])
        self.row_terms[by_group.present] += by_group(weighted, pairs.gradient[rows].T)
        self._add_row_sums(chi[:, 0], errors, stacked[self.unsigned], by_group)

    def _add_columns(self, block: Block, weights: Floats, by_group: GroupSums) -> Floats:
        """Add to hbar, and return the rule's combinations for each row, (k, L, b)."""
        k, (layers, count) = self.task.h.width, self.factors.shape
        even = -(-count // -(-count // _COLUMNS_HELD))  # BLAS takes no product with a lone column
        held = block.per_call * -(-even // block.per_call)
        buffer, combined = np.empty((k, held, block.size)), np.empty((k, layers, block.size))
        for start in range(0, count, held):
            chunk = slice(start, min(start + held, count))
            values = block.evaluate(np.arange(chunk.start, chunk.stop), buffer)
            sums = np.stack([by_group(weights, each) for each in values], axis=2)
            if not np.isfinite(sums).all():
                stand_ins = block.evaluate(block.columns.fallback[chunk], np.empty_like(buffer))
                np.copyto(values, stand_ins, where=~np.isfinite(values))
                if not np.isfinite(values).all():
                    raise NotFiniteError(np.nan)
                sums = np.stack([by_group(weights, each) for each in values], axis=2)
            self.hbar[by_group.present, :, :, chunk] += sums
            _combine(self.factors[:, chunk].copy(), values, combined, add=start > 0)
        return combined

    def _add_row_sums(
        self, chi: Floats, errors: Floats, weights: Floats, by_group: GroupSums
    ) -> None:
        if self.centre is None:  # squares about it keep their digits where chi is far from 0
            self.centre = chi.mean(axis=1, keepdims=True)
        terms = np.empty((4, *chi.shape))
        np.abs(chi, out=terms[0])
        terms[1] = errors
        self.plain_sums[by_group.present] += by_group(
            weights, np.reshape(terms[:2], (-1, chi.shape[1]))
        )
        terms[0] = 1.0
        np.subtract(chi, self.centre, out=terms[1])
        np.square(terms[1], out=terms[2])
        np.square(errors, out=terms[3])
        weights *= weights
        self.squared_sums[by_group.present] += by_group(weights, terms.reshape(-1, chi.shape[1]))

    def finish(self) -> Swept:
        uses, hbar = self.task.weights.uses, self.hbar.transpose(1, 3, 0, 2)
        row_terms = np.split(self.row_terms, len(uses), axis=1)
        size, errors = np.split(self.plain_sums.swapaxes(0, 1), 2, axis=2)
        zeroth, first, second, squared = np.split(self.squared_sums.swapaxes(0, 1), 4, axis=2)
        variance = np.maximum(second - first * first / np.where(zeroth > 0, zeroth, 1), 0)
        return Swept(
            chi=[each.T for each in self.chi],
            row_errors=self.row_errors.T,
            hbar=hbar[: len(self.unsigned)],
            unsigned_hbar=hbar[self.unsigned],
            gradients=[
                row_term - np.tensordot(hbar[u], self.rule.case_slopes[v], axes=(0, 0))
                for row_term, (u, v) in zip(row_terms, uses, strict=True)
            ],
            row_sums=RowSums(size, variance, errors, squared),
        )


def _combine(factors: Floats, values: Floats, out: Floats, *, add: bool) -> None:
    """Store or add factors, (L, c), times values, (k, c, b), in `out`, (k, L, b)."""
    for first in range(0, out.shape[-1], PIECE):
        piece = slice(first, first + PIECE)
        if add:
            out[..., piece] += factors @ values[..., piece]
        else:
            np.matmul(factors, values[..., piece], out=out[..., piece])
