"""From the covariates to the donors' final weights.

The *target* is the rows to average over, the *donors* are the rows whose h is seen, and the
*recipients* are the rest of the target. With v the survey weights, t the target's indicator,
chi the imputed h and s = h - chi a donor's imputation error, the estimate is

    (sum of v t chi  +  sum over donors of v (t + odds) s) / sum of v t.

The odds start as exp(b'g), which nearly balances the basis b. Imputing the recipients with the
ridge fit of s on b as well corrects for the imbalance that is left. That correction is linear
in s, so it is added to the odds, and one set of weights serves every h.

A row's influence value is, over the mean of v t,

    v (chi + fitted - estimate)                  for a recipient,
    v t (h - estimate)  +  v odds left_out       for a donor.

Under clustering, both come from the fit without the row's whole cluster.
"""

from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.fitting.balancing.basis import BalancingBasis, build_basis
from marreg.fitting.balancing.odds import ENOUGH_DONORS, fit_odds
from marreg.fitting.balancing.overlap import unmatched_rows
from marreg.fitting.balancing.ranked_columns import CovariateColumns, rank_columns
from marreg.fitting.balancing.ridge import RidgeSmoother, fit_ridge
from marreg.fitting.balancing.term_blocks import TermBlocks

# With so many, correcting alone misses a new fit's variance by about 1%: twice the leverage.
_DONORS_PER_TERM = 200


@dataclass(frozen=True)
class Pattern:
    """The part of the donors' imputation errors that the covariates explain."""

    left_out: Floats  # (donors, k), each donor's residual from the fit without it
    n_rows: int
    basis: BalancingBasis | None = None  # None where nothing is fitted
    coefficients: Floats | None = None  # (terms, k)
    clusters: Ints | None = None  # each row's
    pulls: Floats | None = None  # (clusters, k), each cluster's own effect on its fit

    def fitted(self, rows: Rows, terms: TermBlocks | None = None) -> Floats:
        """The fit on any of the rows, (rows, k). ``terms`` are theirs, if they have been kept."""
        if self.basis is None or self.coefficients is None:
            return np.zeros((*np.broadcast_to(0, self.n_rows)[rows].shape, self.left_out.shape[1]))
        fitted = (terms or TermBlocks(self.basis.on(rows))).times(self.coefficients)
        if self.clusters is not None and self.pulls is not None:
            fitted -= self.pulls[self.clusters[rows]]
        return fitted


@dataclass(frozen=True)
class Balanced:
    """The donors' weights, and what their influence values need."""

    odds: Floats  # (donors,); the weights v (t + odds) are at least 0, and sum as v t does
    unmatched: float  # the weighted share of the target that no donor resembles
    n_rows: int
    basis: BalancingBasis | None = None  # None without recipients or without donors
    smoother: RidgeSmoother | None = None
    clusters: Ints | None = None  # each row's, numbered from 0 without gaps
    donor_clusters: Ints | None = None

    def pattern(self, errors: Floats) -> Pattern:
        """The ridge fit of each column of ``errors`` (donors, k)."""
        if self.smoother is None:
            return Pattern(errors, self.n_rows)
        coefficients = self.smoother.coefficients(errors)
        left_out = self.smoother.left_out(errors, coefficients)
        if self.clusters is None or self.donor_clusters is None:
            return Pattern(left_out, self.n_rows, self.basis, coefficients)
        count = int(self.clusters.max()) + 1
        pulls = self.smoother.cluster_pulls(errors, coefficients, self.donor_clusters, count)
        left_out += pulls[self.donor_clusters]
        return Pattern(left_out, self.n_rows, self.basis, coefficients, self.clusters, pulls)

    def rebalanced(self, donors: Bools, before: Floats, after: Floats) -> "Balanced | None":
        """The weights under other survey weights, by the ridge correction alone.

        It is None if the donors are too few.
        """
        basis, smoother = self.basis, self.smoother
        if basis is None or smoother is None:
            return None
        if len(self.odds) < _DONORS_PER_TERM * len(smoother.inverse):
            return None
        counted = np.ones(len(donors))
        counted[donors] = -self.odds
        imbalance = TermBlocks(basis).totals((after - before) * counted)
        return replace(self, odds=self.odds + smoother.correction(imbalance) / after[donors])


def balance(
    covariates: CovariateColumns,
    donors: Bools,
    target: Bools,
    weights: Floats | None,
    residuals: Floats,
    clusters: Ints | None = None,
    *,
    enough_donors: int = ENOUGH_DONORS,
) -> Balanced:
    """Weight one group's donors to resemble its target.

    Every row is a donor, in the target, or both. ``weights`` are survey weights. The few
    negative ones of a replicate count as 0 in the fits, and in full in the imbalance corrected.
    ``residuals`` (donors,), the response minus its fitted value, only set the ridge penalty.
    ``clusters`` bear on the influence values and the unmatched share, and not on the weights.
    ``enough_donors`` is about how many the odds are fitted on, where there are many more.
    """
    n, recipients = len(donors), target & ~donors
    if not recipients.any() or not donors.any():
        return Balanced(np.zeros(donors.sum()), float(recipients.any()), n)
    signed = _in_effective_rows(weights, n)
    v = np.where(signed > 0, signed, -1e-12 * signed)
    columns = rank_columns(covariates)
    basis = build_basis(columns, recipients, v)
    rows = recipients.nonzero()[0]
    wanted = TermBlocks(basis.on(rows)).totals(v[rows])
    rows = donors.nonzero()[0]
    given, own = TermBlocks(basis.on(rows), keep=True), v[rows]

    tilt = fit_odds(given, own, wanted, enough_donors)
    smoother = fit_ridge(given, own * tilt.odds, tilt.gram, residuals)
    imbalance = wanted - tilt.gram[0]
    if len(negative := np.flatnonzero(signed < 0)):
        counted = recipients.astype(float)
        counted[rows] = -tilt.odds
        imbalance += TermBlocks(basis.on(negative)).totals((signed * counted)[negative])
    odds = tilt.odds + smoother.correction(imbalance) / signed[rows]
    odds = _without_negatives(odds, signed[rows], target[rows])

    if clusters is not None:
        clusters = np.unique(clusters, return_inverse=True)[1]
    unmatched = float(v @ unmatched_rows(columns, donors, target, clusters) / (v @ target))
    donor_clusters = None if clusters is None else clusters[rows]
    return Balanced(odds, unmatched, n, basis, smoother, clusters, donor_clusters)


def _in_effective_rows(weights: Floats | None, n: int) -> Floats:
    """The weights, scaled to sum to Kish's effective sample size.

    The penalties are counted in rows.
    """
    if weights is None:
        return np.ones(n)
    relative = weights / weights.max()
    return relative * (relative.sum() / (relative @ relative))


def _without_negatives(odds: Floats, weights: Floats, in_target: Bools) -> Floats:
    """Raise negative weights to 0 and keep the total, so that distribution functions rise."""
    multiples = in_target + odds
    if multiples.min() >= 0:
        return odds
    kept = multiples.clip(0)
    return kept * (weights @ multiples / (weights @ kept)) - in_target
