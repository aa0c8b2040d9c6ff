"""The estimator between "full" and "aipw", by how far they disagree.

Soft thresholding of this kind is studied by Armstrong, Kline and Sun (arXiv:2305.14265). Here the
threshold also follows the checks of the regression, which see faults that the gap alone does not.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from marreg._typing import Floats
from marreg.diagnostics.missingness_checks import overlap_check
from marreg.diagnostics.residual_checks import residual_checks
from marreg.fitting.fit import Fit
from marreg.inference.checks.verdicts import Test
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, difference

# In standard errors of the gap. If the model holds, it keeps 90% of full's saving in variance.
_LARGEST_THRESHOLD = 1.2
# Between these p-values the threshold rises from 0, so that the estimate does not jump.
_REFUTED, _UNSUSPECTED = 0.001, 0.03


def threshold(fit: Fit) -> float:
    """How far the estimate may move from the robust one, in standard errors of the gap."""
    checks = residual_checks(fit)
    pvalues = [c.pvalue for c in (checks.mean, checks.spread, checks.shape) if isinstance(c, Test)]
    if not pvalues:
        return _LARGEST_THRESHOLD / 2
    # One extreme weight can move the robust estimate by about one standard error of the gap.
    if min(pvalues) >= _UNSUSPECTED or overlap_check(fit).fails:
        return _LARGEST_THRESHOLD
    trust = math.log(max(min(pvalues) / _REFUTED, 1.0)) / math.log(_UNSUSPECTED / _REFUTED)
    return _LARGEST_THRESHOLD * trust


def adapt(
    efficient: Estimate, robust: Estimate, covariance: Covariance, thresholds: Floats
) -> Estimate:
    """Move from the robust estimate towards the efficient one, as far as `thresholds` allow.

    That bounds the bias. The influence values are the robust estimate's, and the allowance adds
    the bound's square to their variance, which gives the mean squared error at the worst bias.
    """
    gap = difference(efficient, robust)
    reach = thresholds * np.sqrt(covariance.variances(gap))
    return replace(
        robust,
        value=robust.value + np.clip(gap.value, -reach, reach),
        error=np.maximum(robust.error, efficient.error),
        notes=gap.notes,
        quantile_functions=(),
        bias_bound=gap.mapped(gap.value, sparse.diags(thresholds, format="csr")),
    )
