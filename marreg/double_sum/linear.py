"""The double sum for h = y, in closed form."""

import numpy as np

from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.inference.influence import group_totals, unit_weights


def linear_sums(pairs: Pairs, weighting: Weighting) -> DoubleSum:
    """chi_i = r_i + sum_j W_j e_j, and hbar(e) = sum_i A_i (r_i + e)."""
    rows, fitted, residuals = weighting.rows, pairs.fitted, pairs.residuals
    mass, level, slope = (
        group_totals(rows, values, pairs.groups, pairs.n_groups)
        for values in (unit_weights(len(rows)), fitted, pairs.gradient)
    )
    offset = weighting.cases @ residuals
    return DoubleSum(
        total=(level + mass * offset)[:, None],
        chi=lambda block: fitted[block, None] + offset,
        hbar=lambda block: (level + residuals[block, None] * mass)[:, :, None],
        gradient=(slope - np.outer(mass, weighting.cases @ pairs.case_gradient))[:, None, :],
        error=np.zeros((pairs.n_groups, 1)),
        hbar_slope=mass[:, None],
    )
