"""An estimate's variance, relative to that from a simple random sample of as many rows."""

import numpy as np

from marreg._typing import Floats
from marreg.inference.covariance import Covariance
from marreg.inference.influence import IMPUTATION_VIEWS, Estimate, blocks
from marreg.inference.stratified_design import StratifiedUnits

_ROUNDING = 1e-10  # relative to an estimate's largest influence value


def design_effects(estimate: Estimate, covariance: Covariance, weights: Floats | None) -> Floats:
    """The design effects. The simple random sample is without replacement if the design is."""
    design = covariance.design
    is_finite = isinstance(design, StratifiedUnits) and bool(design.fraction.all())
    expansion = design.expansion(weights) if isinstance(design, StratifiedUnits) else 1.0
    weights = expansion * (np.ones(estimate.nobs) if weights is None else weights)
    return covariance.variances(estimate) / _simple_random(estimate, weights, is_finite)


def _simple_random(estimate: Estimate, weights: Floats, without_replacement: bool) -> Floats:
    """S^2 / d, for the d rows on which an estimate rests; times 1 - d / B without replacement.

    Those rows have weights b_i, which add up to B. A row's influence per unit of weight is
    u_i = psi_i B / (n b_i), and S^2 = sum_i b_i u_i^2 / B, times d / (d - 1). The error of imputing
    keeps the share d / B that the correction takes from it.
    """
    nobs, width = estimate.nobs, len(estimate.value)
    largest, rows, mass, squares, of_imputing = np.zeros((5, width))
    for block in blocks(nobs, width):
        psi = np.abs(estimate.influence.rows(block, "conditional"))
        largest = np.maximum(largest, psi.max(axis=0))
    for block in blocks(nobs, width):
        psi = estimate.influence.rows(block, "conditional")
        counts = np.abs(psi) > _ROUNDING * largest
        rows += counts.sum(axis=0)
        mass += weights[block] @ counts
        squares += (1 / weights[block]) @ (psi / nobs) ** 2
        for view in IMPUTATION_VIEWS if without_replacement else ():
            of_imputing += (1 / weights[block]) @ (estimate.influence.rows(block, view) / nobs) ** 2
    sampled = np.minimum(rows * without_replacement, mass)
    of_imputing[of_imputing < _ROUNDING**2 * squares] = 0.0
    variances = (squares * (mass - sampled) + of_imputing * sampled) / np.maximum(rows - 1, 1)
    return np.where(variances > 0, variances, np.nan)
