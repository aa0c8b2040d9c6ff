"""The route for a continuous h that reads a row only through its group, as Gini's does.

h(r + e) is tabulated on a grid of fitted values by residuals, and chi and hbar are interpolated
from it by cubics. The rows and the cases are each passed over once.
"""

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.derivative_in_y import difference_step
from marreg.double_sum.interface import DoubleSum, Integrand, Pairs, Weighting
from marreg.inference.influence import group_totals
from marreg.least_squares.wide_matrix import weighted_sums

_NODES = 384
# A group's table should cost less than the evaluations of h that its rows would take otherwise.
_FEWEST_ROWS, _ROWS_PER_GROUP = 50_000, 5_000
_TOLERANCE = 0.005  # in standard errors
_CUBIC_ERROR = 3 / 128  # of the fourth difference, at most
# From 1, a, a^2 and a^3 to the weights of the nodes 0 to 3 at a.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(4.0), increasing=True))


class _Nodes:
    """Nodes evenly spaced in asinh, which widen in the tails, and the values' places among them."""

    def __init__(self, values: Floats, margin: float) -> None:
        centre = values.mean()
        scale = np.abs(values - centre).mean() + margin
        position = np.arcsinh((values - centre) / scale)
        ends = np.linspace(position.min() - 1e-3, position.max() + 1e-3, _NODES)
        self.nodes = centre + scale * np.sinh(ends)
        position = (position - ends[0]) / (ends[1] - ends[0])
        self.first = position.astype(np.int32).clip(1, _NODES - 3) - 1
        a = position - self.first
        self.weights = np.array([np.ones_like(a), a, a * a, a * a * a]).T @ _LAGRANGE

    def matrix(self, groups: Ints | None, count: int) -> sparse.csr_array:
        """Lagrange's weights, (values, count * nodes): each group has its own copy of the nodes."""
        first = self.first if groups is None else self.first + _NODES * groups
        columns = first.repeat(4) + np.tile(np.arange(4, dtype=first.dtype), len(first))
        starts = np.arange(0, len(columns) + 1, 4, dtype=first.dtype)
        return sparse.csr_array(
            (self.weights.ravel(), columns, starts), (len(first), count * _NODES)
        )


def grid_sums(h: Integrand, pairs: Pairs, weighting: Weighting) -> DoubleSum | None:
    """None if the rows are too few for the grid to pay, or if its error is not negligible."""
    groups, count, k = pairs.groups, pairs.n_groups, h.width
    if len(pairs.fitted) < max(_FEWEST_ROWS, _ROWS_PER_GROUP * count):
        return None
    if not (margin := difference_step(pairs.residuals)) > 1e-9 * np.abs(pairs.fitted).max():
        return None
    rows, cases = _Nodes(pairs.fitted, margin), _Nodes(pairs.residuals, margin)
    to_rows, to_cases = rows.matrix(groups, count), cases.matrix(None, 1)
    row_mass, unsigned = (
        (weights @ to_rows).reshape(count, _NODES)
        for weights in (weighting.rows, abs(weighting.rows))
    )
    case_mass, y = weighting.cases @ to_cases, np.add.outer(rows.nodes, cases.nodes).ravel()

    chi, hbar, unsigned_hbar = np.empty((3, count, _NODES, k))
    variance = np.empty((count, k))
    members = np.zeros(count, dtype=np.intp)
    if groups is not None:
        members[groups] = np.arange(len(groups))  # any row of each
    for group, member in enumerate(members):
        with np.errstate(all="ignore"):
            table = h.on(np.full(len(y), member))(y.copy()).T.reshape(k, _NODES, _NODES)
            chi[group], hbar[group] = (table @ case_mass).T, (row_mass[group] @ table).T
            unsigned_hbar[group] = (unsigned[group] @ table).T
            shares = unsigned[group] / (unsigned[group].sum() or 1.0)
            centred = table - (shares @ table @ case_mass)[:, None, None]
            variance[group] = shares @ centred**2 @ case_mass

    error = _error(unsigned, chi) + _error(case_mass[None], unsigned_hbar)
    std_err = np.sqrt(
        abs(variance) * group_totals(weighting.rows, weighting.rows, groups, count)[:, None]
    )
    if not np.all(error <= _TOLERANCE * std_err):  # NaN fails too
        return None

    by_row = to_rows @ chi.reshape(-1, k)
    row_slopes = to_rows @ np.gradient(chi, rows.nodes, axis=1).reshape(-1, k)
    row_term = [
        group_totals(weighting.rows * s, pairs.gradient, groups, count) for s in row_slopes.T
    ]
    case_gradient = weighted_sums(to_cases.T, weighting.cases[:, None] * pairs.case_gradient)
    case_term = np.gradient(hbar, cases.nodes, axis=1).transpose(0, 2, 1) @ case_gradient
    by_node = hbar.transpose(1, 0, 2).reshape(_NODES, -1)

    def at_cases(block: Rows) -> Floats:
        return (to_cases[block] @ by_node).reshape(-1, count, k)

    total = np.einsum("gn,gnk->gk", row_mass, chi)
    return DoubleSum(total, by_row.__getitem__, at_cases, np.stack(row_term, 1) - case_term, error)


def _error(mass: Floats, values: Floats) -> Floats:
    """A bound on the error of interpolating values, (G, nodes, k), under masses, (G, nodes)."""
    fourth = np.pad(np.abs(np.diff(values, 4, axis=1)), ((0, 0), (2, 2), (0, 0)), "edge")
    return _CUBIC_ERROR * (np.abs(mass)[:, :, None] * fourth).sum(axis=1)
