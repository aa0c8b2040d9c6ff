"""An estimate's variance, relative to that from a simple random sample of as many rows."""

import numpy as np

from marreg._typing import Floats
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, blocks
from marreg.inference.stratified_design import StratifiedUnits

_ROUNDING = 1e-10  # relative to an estimate's largest influence value


def design_effects(estimate: Estimate, covariance: Covariance, weights: Floats | None) -> Floats:
    """Like is set against like: that sample is without replacement if the design is."""
    design = covariance.design
    weights = np.ones(estimate.nobs) if weights is None else weights
    fractions = design.fraction[design.strata] if isinstance(design, StratifiedUnits) else 0.0
    is_finite = bool(np.all(fractions > 0))
    if is_finite and np.mean(weights * fractions) < 0.5:  # scaled down from the population's size
        weights = weights / np.mean(weights * fractions)
    return covariance.variances(estimate) / _simple_random(estimate, weights, is_finite)


def _simple_random(estimate: Estimate, weights: Floats, without_replacement: bool) -> Floats:
    """S^2 / d, for the d rows on which an estimate rests; times 1 - d / B without replacement.

    Those rows have weights b_i, which add up to B. A row's influence per unit of weight is
    u_i = psi_i B / (n b_i), and S^2 = sum_i b_i u_i^2 / B, times d / (d - 1).
    """
    nobs, width = estimate.nobs, len(estimate.value)
    largest, rows, mass, squares = np.zeros((4, width))
    for block in blocks(nobs, width):
        psi = np.abs(estimate.influence.rows(block, "conditional"))
        largest = np.maximum(largest, psi.max(axis=0))
    for block in blocks(nobs, width):
        psi = estimate.influence.rows(block, "conditional")
        counts = np.abs(psi) > _ROUNDING * largest
        rows += counts.sum(axis=0)
        mass += weights[block] @ counts
        squares += (1 / weights[block]) @ (psi / nobs) ** 2
    variances = squares * np.maximum(mass - rows * without_replacement, 0) / np.maximum(rows - 1, 1)
    return np.where(variances > 0, variances, np.nan)
