"""The estimator between "full" and "aipw", by how far they disagree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from marreg.estimation.estimate import Estimate, difference
from marreg.estimation.fit import Fit
from marreg.inference.covariance import Covariance

_THRESHOLD = 0.6


def adapt(
    efficient: Estimate, robust: Estimate, covariance: Covariance, fits: Sequence[Fit]
) -> Estimate:
    """Move from the robust estimate towards the efficient one by at most a few standard errors.

    That bounds the bias, and the standard error allows for the bound.
    """
    gap = difference(efficient, robust)
    reach = _THRESHOLD * np.sqrt(covariance.variances(gap))
    allowance = gap.mapped(gap.value, sparse.diags(np.full(len(reach), _THRESHOLD), format="csr"))
    return replace(
        robust,
        value=robust.value + np.clip(gap.value, -reach, reach),
        error=np.maximum(robust.error, efficient.error),
        theta_share=None,
        allowance=allowance,
    )
