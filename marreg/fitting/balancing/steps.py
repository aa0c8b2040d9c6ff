"""Where the share of recipients jumps along a covariate, as at an age of eligibility.

Smooth terms cannot balance such a jump, and if the response jumps there too, bias is left.
"""

import numpy as np

from marreg._typing import Floats
from marreg.inference.checks.directions import orthonormal

# The largest score over all cuts passes this by chance for a few covariates in 100.
SCORE_LIMIT = 4.0
# Enough for a band with two edges and one more rule.
MOST_STEPS = 3


def find_cuts(smooth: Floats, total: Floats, recipients: Floats) -> list[int]:
    """The bins after which a step adds most to a regression of "is a recipient" on ``smooth``.

    ``smooth`` (terms, bins) holds a constant; ``total`` and ``recipients`` are each bin's weights.
    With r the regression's residuals, s a step and M s what the regression leaves of it, the
    score is s'r / sqrt(p (1 - p) s'M s), where p is the share of recipients.
    """
    share = recipients.sum() / total.sum()
    cuts: list[int] = []
    while len(cuts) < MOST_STEPS:
        squared = _squared_scores(smooth, total, recipients) / (share * (1 - share))
        if squared.max() < SCORE_LIMIT**2:
            break
        best = np.flatnonzero(squared >= squared.max() * (1 - 1e-9))  # ties favour no direction
        cuts.extend(best.tolist())
        smooth = np.vstack([smooth, np.arange(len(total)) <= best[:, None]])
    return cuts


def _squared_scores(smooth: Floats, total: Floats, recipients: Floats) -> Floats:
    """(s'r)^2 / (s'M s + 1) for every step s. The 1 silences steps that are already spanned."""
    basis = orthonormal(smooth, total, tolerance=1e-9)
    residuals = recipients - total * (basis @ recipients @ basis)
    spanned = np.square((basis * total).cumsum(axis=1)).sum(axis=0)
    return residuals.cumsum() ** 2 / (total.cumsum() - spanned + 1)
