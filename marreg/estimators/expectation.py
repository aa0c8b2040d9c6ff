"""The estimator (1.2) of E h(X, Y), and its influence function from Theorem 3.3.

There are n rows i with fitted values r_i, and m complete cases j with residuals e_j and
empirical-likelihood weights w_j. Mueller's estimator (1.2) imputes every row:

    kappa = (1/n) sum_i chi_i,      chi_i = (1/m) sum_j w_j h(X_i, r_i + e_j).

With hbar(e) = (1/n) sum_i h(X_i, r_i + e), Theorem 3.3 says that its error is about the mean of

    psi_i = [chi_i - kappa]                                   `_covariate_term`
          + Z_i (n/m) w_i [hbar(e_i) - kappa - rho e_i]       `_residual_term`
          + D_w' phi_i,                                       `_theta_term`

where rho = E[e hbar(e)] / sigma^2, and phi_i is the influence of row i on theta.

The rival estimators (see `definitions`) give chi_i the weight a_i, in kappa and in hbar, and add
(1 - a_i) h(X_i, Y_i): `_response_term`. Estimated weights add a term of their own.

Each term is computed on demand, for a block of rows. Asked for `corrected` values, it carries a
small-sample correction. Survey weights multiply every average.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from marreg._messages import percentage
from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.double_sum.interface import DoubleSum
from marreg.double_sum.summands import General, Summand
from marreg.estimators.few_responses import limited_by_cells
from marreg.estimators.weights import EstimatorWeights
from marreg.exceptions import ConvergenceWarning
from marreg.inference.influence import (
    Estimate,
    LinearTerm,
    Term,
    TermSum,
    ThetaShare,
    blocks,
    difference,
)

# h(X, Y), (b, k), on a block of the population's respondents, by whether Y is shifted
Observed: TypeAlias = dict[bool, Callable[[Rows], Floats]]

_MOST_TABULATED = 2
# A donor's residual is already left out of a fit, so HC3 on top of that is only a margin for long
# tails. It is held to this on average, or it would grow with the number of parameters.
_DONORS_MARGIN = 0.05
_NOT_CONVERGED = Note(
    "The fast double sum stopped before its error was negligible; see numerical_error, or pass "
    'algorithm="exact".',
    ConvergenceWarning,
)


def expectations(h: Summand, estimators: Sequence[EstimatorWeights | Estimate]) -> list[Estimate]:
    """E h(X, Y) by estimators on one population, which share their evaluations of h.

    An `Estimate` among them, which says why an estimator does not apply, is passed through.
    """
    usable = [each for each in estimators if isinstance(each, EstimatorWeights)]
    sums: dict[EstimatorWeights, DoubleSum] = {}
    for first in usable:
        if first.double_sum is not None and first not in sums:
            sharing = {w: w.double_sum for w in usable if w.pairs is first.pairs and w.double_sum}
            on_pairs = first.missing_share.twice(h) if first.missing_share else h
            totals = first.population.fit.law.sums(on_pairs, first.pairs, list(sharing.values()))
            sums.update(zip(sharing, totals, strict=True))
    kinds = {shifted for weights in usable for shifted, _ in weights.direct}
    observed = {shifted: _observed(h, usable[0], shifted) for shifted in kinds}
    found = {w: _estimate(w, sums.get(w), observed, h.width) for w in usable}
    for weights in usable:
        if weights.through_full:
            shifted, plain = expectations(h, weights.through_full)
            moved = difference(found[weights], difference(plain, shifted))
            found[weights] = replace(moved, inverse_df=found[weights].inverse_df)
    return [each if isinstance(each, Estimate) else found[each] for each in estimators]


def _estimate(
    weights: EstimatorWeights, sums: DoubleSum | None, observed: Observed, width: int
) -> Estimate:
    """kappa, (G, k) for G groups and k components of h, with the terms of psi."""
    population, definition = weights.population, weights.definition
    fit, respondents = population.fit, population.respondents
    kappa = np.zeros((population.n_groups, width)) if sums is None else sums.total.copy()
    for shifted, shares in weights.direct:
        for block in blocks(len(shares), width):
            kappa += respondents.totals(shares[block], observed[shifted](block), block)

    terms: list[Term | LinearTerm] = []
    if sums is not None and weights.missing_share is not None:
        sums, term = weights.missing_share.mixed(sums, weights.mass)
        terms.append(term)

    def surprise(j: Rows, shifted: bool = weights.deltas is not None) -> Floats:
        """Respondents' h, less what the estimator would put in its place."""
        i, h = population.respondents_among_rows[j], observed[shifted](j)
        if weights.missing_share is not None:
            p = weights.missing_share.p[i, None]
            h = (1 - p) * observed[False](j) + p * observed[True](j)
        if sums is not None:
            return h - sums.chi(i)
        return h - respondents.per_member(kappa, j) if definition.is_ratio else h

    share = None
    if not definition.is_ratio:
        terms.append(_covariate_term(weights, sums, kappa))
    if sums is not None:
        sums = _tabulated(sums, len(fit.residuals))
        rho = _rho(weights, sums)
        theta_term, share = _theta_term(weights, sums, rho)
        terms += [_residual_term(weights, sums, rho), theta_term]
    if weights.direct:
        terms.append(_response_term(weights, observed, surprise))
    if weights.weighting is not None:
        terms += weights.weighting.terms(surprise, weights.mass, weights.bessel)

    inverse_df = weights.inverse_df
    estimate = Estimate(
        np.where(weights.undefined[:, None], np.nan, kappa).ravel(),
        TermSum(terms, (len(kappa), width)),
        fit.nobs,
        (np.zeros_like(kappa) if sums is None else sums.error).ravel(),
        (*([] if sums is None or sums.converged else [_NOT_CONVERGED]), *weights.notes),
        # Theorem 5.2 gives the variance under the model for (1.2) alone.
        share if definition.centred and not definition.keeps_responses else None,
        inverse_df=None if inverse_df is None else np.repeat(inverse_df, width),
    )
    if fit.cells is None or sums is None or weights.needs_responses:
        return estimate
    return limited_by_cells(estimate, fit, theta_term.slopes * len(fit.residuals) / fit.nobs)


def _covariate_term(weights: EstimatorWeights, sums: DoubleSum | None, kappa: Floats) -> Term:
    """a_i chi_i - kappa: what sampling X adds."""
    rows, a, in_target = weights.population.rows, weights.imputed, weights.population.in_target
    scale = weights.population.fit.nobs * rows.shares(weights.mass)

    def values(i: Rows, corrected: bool) -> Floats:
        imputed = 0.0 if sums is None or a is None else a[i, None] * sums.chi(i)
        factor = scale[i] * rows.per_member(weights.bessel, i) if corrected else scale[i]
        return factor[:, None] * (imputed - in_target[i, None] * rows.per_member(kappa, i))

    return Term(rows.subset, values, rows.groups, "covariates")


def _residual_term(weights: EstimatorWeights, sums: DoubleSum, rho: Floats) -> Term | LinearTerm:
    """Z_i (n/m) w_i [hbar(e_i) - E hbar - rho e_i]: what sampling the errors adds."""
    fit = weights.population.fit
    assert weights.double_sum is not None
    scale, e = fit.nobs * weights.double_sum.cases, fit.residuals
    if sums.hbar_slope is not None:  # for the mean, the bracket is a multiple of e_i - E e
        raw = (scale * (e - weights.double_sum.cases @ e))[:, None]
        corrected, slopes = (
            raw * fit.theta.inflation[:, None],
            (sums.hbar_slope - rho).reshape(1, -1),
        )
        return LinearTerm(fit.sample.cases, raw, corrected, slopes, "residuals")

    def values(j: Rows, corrected: bool) -> Floats:
        factor = scale[j] * fit.theta.inflation[j] if corrected else scale[j]
        return factor[:, None, None] * (sums.hbar(j) - sums.total - rho * e[j, None, None])

    return Term(fit.sample.cases, values, part="residuals")


def _rho(weights: EstimatorWeights, sums: DoubleSum) -> Floats:
    """E[e hbar(e)] / sigma^2, (G, k): the part of hbar that the constraint E e = 0 removes."""
    fit, rho = weights.population.fit, np.zeros_like(sums.total)
    if not weights.definition.centred or fit.law.centring is None:
        return rho
    if sums.hbar_slope is not None:
        return sums.hbar_slope
    weighted = fit.law.masses * fit.law.centring * fit.residuals
    for j in blocks(len(weighted), rho.size):
        rho += np.tensordot(weighted[j], sums.hbar(j) - sums.total, 1)
    return rho / (weighted @ fit.residuals)


def _theta_term(
    weights: EstimatorWeights, sums: DoubleSum, rho: Floats
) -> tuple[LinearTerm, ThetaShare]:
    """D_w' phi_i, with D_w = D + rho E[J | Z = 1]: what estimating theta adds.

    D is the double sum's derivative in theta, and J the gradient of r.
    """
    fit = weights.population.fit
    assert weights.double_sum is not None
    theta, cases = fit.theta, fit.sample.cases
    d_w = sums.gradient + rho[:, :, None] * (weights.double_sum.cases @ fit.case_gradient)
    slopes = (d_w.reshape(rho.size, -1) @ theta.to_params).T
    term = LinearTerm(cases, theta.influence, theta.corrected, slopes * fit.nobs / len(cases))
    return term, ThetaShare(fit.model_root @ slopes, theta)


def _response_term(
    weights: EstimatorWeights, observed: Observed, surprise: Callable[[Rows, bool], Floats]
) -> Term:
    """(1 - a_i) h(X_i, Y_i), less kappa in a ratio: what the observed responses add."""
    population = weights.population
    respondents, fit = population.respondents, population.fit
    excess = population.of_respondents(fit.theta.inflation) - 1
    if weights.definition.takes_donors:
        typical = len(fit.residuals) / max(fit.df_resid, 1) - 1
        excess *= _DONORS_MARGIN / max(typical, _DONORS_MARGIN)

    def values(j: Rows, corrected: bool) -> Floats:
        total = np.zeros(1)
        for shifted, shares in weights.direct:
            h = surprise(j, shifted) if weights.definition.is_ratio else observed[shifted](j)
            if corrected and weights.double_sum and (weights.missing_share or not shifted):
                h = h + excess[j, None] * surprise(j, shifted)
            total = total + shares[j, None] * h
        bessel = respondents.per_member(weights.bessel, j)[:, None] if corrected else 1.0
        return fit.nobs * bessel * total

    return Term(respondents.subset, values, respondents.groups)


def _observed(h: Summand, weights: EstimatorWeights, shifted: bool) -> Callable[[Rows], Floats]:
    """A user's h is dear, so it is evaluated once. The others are not worth their memory."""
    rows, y = weights.population.respondents_among_rows, weights.responses(shifted)
    h = weights.population.fit.law.between_values(h) if shifted else h
    if not isinstance(h, General):
        return lambda j: h.on(rows[j])(y[j])
    if len(rows) == 0:
        return np.empty((0, h.width)).__getitem__
    with np.errstate(all="ignore"):
        values = h.as_entered(rows) if h.as_entered and not shifted else h.on(rows)(y)
    if share := float(np.mean(~np.isfinite(values).all(axis=1))):
        raise ValueError(
            f"h is NaN or infinite at {percentage(share)} of the observed responses, so its mean "
            "is not defined. Change h, or restrict the rows with where=."
        )
    return values.__getitem__


def _tabulated(sums: DoubleSum, cases: int) -> DoubleSum:
    """Every pass over the influence values reads hbar, so a narrow one is worth keeping."""
    if sums.total.size > _MOST_TABULATED or sums.hbar_slope is not None:
        return sums
    table = np.concatenate([sums.hbar(j) for j in blocks(cases, sums.total.size)])
    return replace(sums, hbar=table.__getitem__)
