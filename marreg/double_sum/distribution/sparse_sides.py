"""The slope of a distribution function in theta, for a design that is mostly zeros.

Running sums of such a gradient would be dense. So each row and case gets its total weight over
the pairs within a window, and the gradient is multiplied by that.
"""

from typing import Any

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints
from marreg._wide_matrix import WideMatrix
from marreg.double_sum.distribution.pair_counts import RowBlock
from marreg.double_sum.distribution.segments import cumulated, slices
from marreg.double_sum.distribution.sorted_sides import Runs

_MOST_CELLS = 2**20  # of the cases' weights that are held at a time


def is_sparse(gradient: Any) -> bool:
    return isinstance(gradient, WideMatrix) and gradient.right is None


class SparseSides:
    """The weights A_i and W_j, and their products with the gradient, summed by run."""

    def __init__(
        self, rows: Runs, a: Floats, gradient: Any, cases: Runs, w: Floats, case_gradient: Any
    ) -> None:
        self._row_mass, self._row_gradient = _by_run(rows, a, gradient)
        case_mass, self._case_gradient = _by_run(cases, w, case_gradient)
        self._mass_before = cumulated(case_mass)

    def cross_sums(self, block: RowBlock, lower: Ints, upper: Ints) -> Floats:
        """sum_ij A_i W_j (J_j - J_i), (g, c, p), for runs j from `lower` to `upper`, (c, b)."""
        (width, size), ends = lower.shape, len(self._mass_before)
        groups = block.firsts.searchsorted(np.arange(size), "right") - 1
        cells, count = (
            (groups * width + np.arange(width)[:, None]).ravel(),
            len(block.firsts) * width,
        )

        def by_cell(values: Floats, places: Ints, columns: int) -> sparse.csr_array:
            entries, at = (np.broadcast_to(v, lower.shape).ravel() for v in (values, places))
            return sparse.csr_array((entries, (cells, at)), (count, columns))

        within = self._mass_before[upper] - self._mass_before[lower]
        total = -(by_cell(within, np.arange(size), size) @ self._row_gradient[block.rows]).toarray()
        a = self._row_mass[block.rows]
        steps = by_cell(a, lower, ends) - by_cell(a, upper, ends)
        for some in slices(count, max(_MOST_CELLS // ends, 1)):
            total[some] += steps[some].toarray().cumsum(axis=1)[:, :-1] @ self._case_gradient
        return np.asarray(total.reshape(len(block.firsts), width, -1))


def _by_run(runs: Runs, weights: Floats, gradient: WideMatrix) -> tuple[Floats, sparse.csr_array]:
    size = len(weights)
    summing = sparse.csc_array((weights, runs.labels, np.arange(size + 1)), (len(runs), size))
    return summing @ np.ones(size), sparse.csr_array(summing @ gradient.left)
