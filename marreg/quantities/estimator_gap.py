"""How far an estimate lies from the doubly robust one, and how far chance would put it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from marreg._typing import Bools, Floats, Rows
from marreg.fitting.fit import Fit
from marreg.fitting.propensity import LogisticScores
from marreg.inference.covariance import Covariance
from marreg.inference.factored import Factored
from marreg.inference.influence import Estimate, Influence, View, blocks, difference

# In standard errors. Below it a gap is rounding, or the slack that an optimiser leaves.
_IDENTICAL = 1e-5


@dataclass(frozen=True)
class Gap:
    """An estimate less the doubly robust one; each array is (q,)."""

    estimate: Estimate
    covariance: Covariance  # the rule for the gap's own variance
    std_err: Floats  # of the gap, with its numerical error
    scores: Floats  # the t ratios on the normal scale; 0 where not testable
    identical: Bools
    testable: Bools


@dataclass(frozen=True)
class _GivenResponders:
    """Influence values less their regression on the scores of the propensity models.

    If the regression holds, the gap has mean 0 whoever responds, so the noise in the propensities
    is not part of its variance. That noise is as large as the gap itself where the two estimators
    nearly coincide. The small-sample correction is left out for the same reason.

    A gap is all error of imputing, so no finite-population correction applies to it.
    """

    inner: Influence
    scores: Sequence[tuple[Floats, Floats]]  # each (n,) and (n, d)
    slopes: Floats

    def rows(self, block: Rows, view: View) -> Floats:
        values = self.inner.rows(block, "raw") - _score_rows(self.scores, block) @ self.slopes
        return np.zeros_like(values) if view == "response" else values

    def factored(self, view: View) -> Factored | None:
        factored = None if len(self.slopes) else self.inner.factored("raw")
        return factored.zero() if factored and view == "response" else factored


def _score_rows(scores: Sequence[tuple[Floats, Floats]], block: Rows) -> Floats:
    return np.hstack([score[block, None] * design[block] for score, design in scores])


def _given_responders(gap: Estimate, models: Sequence[LogisticScores]) -> Estimate:
    scores = [(model.score, model.design) for model in models]
    scores = scores or [(np.zeros(gap.nobs), np.empty((gap.nobs, 0)))]
    size, width = sum(design.shape[1] for _, design in scores), len(gap.value)
    gram, cross = np.zeros((size, size)), np.zeros((size, width))
    for block in blocks(gap.nobs, width + size) if size else ():
        rows = _score_rows(scores, block)
        gram += rows.T @ rows
        cross += rows.T @ gap.influence.rows(block, "raw")
    slopes = np.linalg.pinv(gram, 1e-10, hermitian=True) @ cross if size else cross
    return replace(gap, influence=_GivenResponders(gap.influence, scores, slopes))


def measure_gap(
    own: Estimate,
    robust: Estimate,
    observed: Estimate,
    fits: Sequence[Fit],
    models: Sequence[LogisticScores],
) -> Gap:
    """The gap between `own` and the doubly robust estimate, with its standard error.

    `observed` is the complete-case estimate, and `models` are behind `robust`'s weights.

    Where h is the same for every observed response, as beyond the largest one, the sample says
    nothing of the gap's variance.
    """
    df_resid = max(min(fit.df_resid for fit in fits), 1)
    covariance = replace(fits[0].covariance.robust, df_resid=df_resid)
    gap = _given_responders(difference(own, robust), models)
    errors = covariance.standard_errors(gap)
    rounding = _IDENTICAL * np.sqrt(covariance.variances(own)) + 1e-13 * np.abs(own.value)
    identical = (np.abs(gap.value) <= rounding + 4 * gap.error) & (
        errors.std_errs <= rounding + gap.error
    )
    varies = np.sqrt(covariance.variances(observed)) > rounding
    testable = ~identical & varies & (errors.std_errs > 0)
    std_err = np.hypot(errors.std_errs, gap.error)
    ratios = np.divide(gap.value, std_err, out=np.zeros(len(std_err)), where=testable)
    # Skewness costs degrees of freedom. Heavy tails only mimic it, so in simulations a lone ratio
    # needs half of that cost; a joint test looks further into the tails, and needs it all.
    halved = 2 / (1 / errors.df + 1 / covariance.degrees_of_freedom)
    degrees = errors.df if testable.sum() > 1 else halved
    tails = special.stdtr(degrees, -np.abs(ratios))
    # Where the tail underflows, the t ratio itself serves.
    sizes = np.where(tails > 0, -special.ndtri(tails), np.abs(ratios))
    return Gap(gap, covariance, std_err, np.copysign(sizes, ratios), identical, testable)
