"""The route for a continuous h that reads a row only through its group, as Gini's does.

h(r + e) is tabulated on a grid of fitted values by residuals, and chi and hbar are interpolated
from it by cubics. The rows and the cases are each passed over once.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from marreg._typing import Floats, Ints, Rows
from marreg._wide_matrix import weighted_sums
from marreg.double_sum.derivative_in_y import difference_step
from marreg.double_sum.interface import DoubleSum, Integrand, Pairs, Weighting
from marreg.inference.influence import group_totals

_NODES = 384
# The tables should cost less than the evaluations of h that the rows would take otherwise.
_FEWEST_ROWS, _CELLS_PER_ROW = 50_000, 128
_TOLERANCE = 0.005  # in standard errors
_CUBIC_ERROR = 3 / 128  # of the fourth difference, at most
# From 1, a, a^2 and a^3 to the weights of the nodes 0 to 3 at a.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(4.0), increasing=True))


@dataclass(frozen=True)
class _Nodes:
    """Each value is a weighted mean of the nodes from its `first` on."""

    nodes: Floats
    first: Ints
    weights: Floats  # (values, 4), or (values, 1) where every value is a node
    spacing: Floats | float  # as `np.gradient` takes it

    def matrix(self, groups: Ints | None, count: int) -> sparse.csr_array:
        """The weights, (values, count * nodes): each group has its own copy of the nodes."""
        size, reach = len(self.nodes), self.weights.shape[1]
        first = self.first if groups is None else self.first + size * groups
        columns = first.repeat(reach) + np.tile(np.arange(reach, dtype=first.dtype), len(first))
        starts = np.arange(0, len(columns) + 1, reach, dtype=first.dtype)
        return sparse.csr_array((self.weights.ravel(), columns, starts), (len(first), count * size))

    def slopes(self, values: Floats) -> Floats:
        """The slopes of values at the nodes, (G, nodes, k)."""
        return np.asarray(np.gradient(values, self.spacing, axis=1))

    def error(self, mass: Floats, values: Floats) -> Floats:
        """A bound on the error of interpolating values, (G, nodes, k), under masses, (G, nodes)."""
        if self.weights.shape[1] == 1:
            return np.zeros_like(values[:, 0])
        fourth = np.pad(np.abs(np.diff(values, 4, axis=1)), ((0, 0), (2, 2), (0, 0)), "edge")
        return _CUBIC_ERROR * (np.abs(mass)[:, :, None] * fourth).sum(axis=1)


def _nodes_for(values: Floats, step: float) -> _Nodes:
    """Few distinct values are nodes themselves, with one to either side for the slope.

    Otherwise the nodes are evenly spaced in asinh, so that they widen in the tails.
    """
    if len(pd.unique(values[: 16 * _NODES])) <= _NODES:
        codes, distinct = pd.factorize(values)
        if len(distinct) <= _NODES:
            narrow = step / 100  # h has no jumps to see across
            nodes = np.add.outer(distinct, [-narrow, 0.0, narrow]).ravel()
            return _Nodes(nodes, 3 * codes + 1, np.ones((len(values), 1)), narrow)
    centre = values.mean()
    scale = np.abs(values - centre).mean() + step
    position = np.arcsinh((values - centre) / scale)
    ends = np.linspace(position.min() - 1e-3, position.max() + 1e-3, _NODES)
    nodes, position = centre + scale * np.sinh(ends), (position - ends[0]) / (ends[1] - ends[0])
    first = position.astype(np.int32).clip(1, _NODES - 3) - 1
    a = position - first
    return _Nodes(
        nodes, first, np.array([np.ones_like(a), a, a * a, a * a * a]).T @ _LAGRANGE, nodes
    )


def grid_sums(h: Integrand, pairs: Pairs, weighting: Weighting) -> DoubleSum | None:
    """The double sum; None if the rows are too few for the grid to pay, or its error matters."""
    groups, count, k = pairs.groups, pairs.n_groups, h.width
    if len(pairs.fitted) < _FEWEST_ROWS:
        return None
    if not (step := difference_step(pairs.residuals)) > 1e-9 * np.abs(pairs.fitted).max():
        return None
    rows, cases = _nodes_for(pairs.fitted, step), _nodes_for(pairs.residuals, step)
    y = np.add.outer(rows.nodes, cases.nodes)
    if count * y.size > _CELLS_PER_ROW * len(pairs.fitted):
        return None
    to_rows, to_cases = rows.matrix(groups, count), cases.matrix(None, 1)
    row_mass, unsigned, squared = (
        (weights @ to_rows).reshape(count, -1)
        for weights in (weighting.rows, abs(weighting.rows), weighting.rows**2)
    )
    case_mass = weighting.cases @ to_cases

    chi = np.empty((count, len(rows.nodes), k))
    hbar, unsigned_hbar = np.empty((2, count, len(cases.nodes), k))
    members = np.zeros(count, dtype=np.intp)
    if groups is not None:
        members[groups] = np.arange(len(groups))  # any row of each
    with np.errstate(all="ignore"):
        for group, member in enumerate(members):
            table = h.on(np.full(y.size, member))(y.flatten()).T.reshape(k, *y.shape)
            chi[group], hbar[group] = (table @ case_mass).T, (row_mass[group] @ table).T
            unsigned_hbar[group] = (unsigned[group] @ table).T
        error = rows.error(unsigned, chi) + cases.error(case_mass[None], unsigned_hbar)
        # The mass that is not imputed falls on the group's own responses, which vary as hbar does.
        sizes = len(pairs.fitted) if groups is None else np.bincount(groups, minlength=count)
        kept = (1 - row_mass.sum(axis=1)) / unsigned.sum(axis=1)
        shares = weighting.cases @ weighting.cases + np.nan_to_num(kept**2 / sizes, posinf=0.0)
        of_cases = _squares(case_mass[None], unsigned_hbar) * shares[:, None]
        std_err = np.sqrt(_squares(squared, chi) + of_cases)
    if not np.all(error <= _TOLERANCE * std_err):  # NaN fails too
        return None

    by_row = to_rows @ chi.reshape(-1, k)
    row_slopes = to_rows @ rows.slopes(chi).reshape(-1, k)
    row_term = [
        group_totals(weighting.rows * s, pairs.gradient, groups, count) for s in row_slopes.T
    ]
    case_gradient = weighted_sums(to_cases.T, weighting.cases[:, None] * pairs.case_gradient)
    case_term = cases.slopes(hbar).transpose(0, 2, 1) @ case_gradient
    by_node = hbar.transpose(1, 0, 2).reshape(len(cases.nodes), -1)

    def at_cases(block: Rows) -> Floats:
        return (to_cases[block] @ by_node).reshape(-1, count, k)

    total = np.einsum("gn,gnk->gk", row_mass, chi)
    return DoubleSum(total, by_row.__getitem__, at_cases, np.stack(row_term, 1) - case_term, error)


def _squares(mass: Floats, values: Floats) -> Floats:
    """The weighted sum of squares of values, (G, nodes, k), about their weighted mean: (G, k)."""
    weights = mass[:, :, None]
    total = weights.sum(axis=1, keepdims=True)
    mean = (weights * values).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1.0)
    return np.abs((weights * (values - mean) ** 2).sum(axis=1))
