"""The estimator (1.2) of E h(X, Y), and its influence function from Theorem 3.3.

There are n rows i with fitted values r_i, and m complete cases j with residuals e_j and
empirical-likelihood weights w_j. Mueller's estimator (1.2) imputes every row:

    kappa = (1/n) sum_i chi_i,      chi_i = (1/m) sum_j w_j h(X_i, r_i + e_j).

With hbar(e) = (1/n) sum_i h(X_i, r_i + e), Theorem 3.3 says that its error is about the mean of

    psi_i = [chi_i - kappa]                                   `_covariate_term`
          + Z_i (n/m) w_i [hbar(e_i) - kappa - rho e_i]       the law's `terms`
          + D_w' phi_i,                                       `_theta_term`

where rho = E[e hbar(e)] / sigma^2, and phi_i is the influence of row i on theta.

The rival estimators (see `definitions`) give chi_i the weight a_i, in kappa and in hbar, and add
(1 - a_i) h(X_i, Y_i): `_response_term`. Estimated weights add a term of their own.

Each term is computed on demand, for a block of rows. Asked for `corrected` values, it carries a
small-sample correction. Survey weights multiply every average.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from marreg._messages import percentage
from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.double_sum.interface import DoubleSum
from marreg.double_sum.summands import AtMost, General, Scaled, Summand
from marreg.estimators.few_responses import limited_by_cells
from marreg.estimators.unseen_responses import unmeasured_groups, with_imputation_error
from marreg.estimators.weights import EstimatorWeights, SequentialWeights
from marreg.exceptions import ConvergenceWarning
from marreg.fitting.fit import Fit
from marreg.fitting.laws.scaled_sums import scaled_sums
from marreg.inference.influence import (
    Estimate,
    Influence,
    LinearTerm,
    Term,
    TermSum,
    ThetaSlopes,
    blocks,
    difference,
)

# h(X, Y), (b, k), on a block of the population's respondents, by version of Y: 0 is not shifted
Observed: TypeAlias = dict[int, Callable[[Rows], Floats]]

_NOT_CONVERGED = Note(
    "The fast approximation to the double sum over rows and residuals stopped before its error "
    'was negligible; see numerical_error, or pass algorithm="exact".',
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
            on_pairs = first.shifted_shares.repeated(h) if first.shifted_shares else h
            law = first.population.fit.law
            route = partial(scaled_sums, law) if isinstance(h, Scaled) else law.sums
            totals = route(on_pairs, first.pairs, list(sharing.values()))
            sums.update(zip(sharing, totals, strict=True))
    observed = {0: on_responses(h, usable[0], 0)} if any(w.direct for w in usable) else {}
    found = {
        w: w.expectation(h, observed.get(0))
        if isinstance(w, SequentialWeights)
        else _estimate(w, sums.get(w), h, observed)
        for w in usable
    }
    for weights in usable:
        if weights.through_full:
            unsorted = replace(h, sorted_pairs=None) if isinstance(h, AtMost) else h
            shifted, plain = expectations(unsorted, weights.through_full)
            moved = difference(found[weights], difference(plain, shifted))
            found[weights] = replace(moved, inverse_df=found[weights].inverse_df)
    return [each if isinstance(each, Estimate) else found[each] for each in estimators]


def _estimate(
    weights: EstimatorWeights, sums: DoubleSum | None, h: Summand, unshifted: Observed
) -> Estimate:
    """kappa, (G, k) for G groups and k components of h, with the terms of psi."""
    population, definition = weights.population, weights.definition
    fit, respondents, width = population.fit, population.respondents, h.width
    shifted, terms = shifted_versions(h, weights)
    observed = unshifted | shifted
    kappa = np.zeros((population.n_groups, width)) if sums is None else sums.total.copy()
    for version, shares in weights.direct:
        for block in blocks(len(shares), width):
            kappa += respondents.totals(shares[block], observed[version](block), block)

    if sums is not None and weights.shifted_shares is not None:
        sums, of_shares = weights.shifted_shares.mixed(sums, weights.mass)
        terms += of_shares

    def h_residual(j: Rows, version: int = len(shifted)) -> Floats:
        """Respondents' h, less what the estimator would put in its place."""
        i, h = population.respondents_among_rows[j], observed[version](j)
        if weights.shifted_shares is not None:
            p = weights.shifted_shares.of_versions(i)
            h = np.sum([p[each, :, None] * observed[each](j) for each in observed], axis=0)
        if sums is not None:
            return h - sums.chi(i)
        return h - respondents.per_member(kappa, j) if definition.is_ratio else h

    slopes = None
    if not definition.is_ratio:
        terms.append(_covariate_term(weights, sums, kappa))
    if sums is not None:
        assert weights.double_sum is not None
        law = fit.law.terms(fit, sums, weights.double_sum.cases, centred=definition.centred)
        slopes = (law.gradient.reshape(kappa.size, -1) @ fit.theta.to_params).T
        terms += [*law.terms, _theta_term(fit, slopes)]
    if weights.direct:
        terms.append(_response_term(weights, observed, h_residual))
    weighting = weights.weighting
    of_odds = weighting.terms(h_residual, weights.mass, weights.bessel) if weighting else []
    psi = TermSum([*terms, *of_odds], (len(kappa), width))
    influence: Influence = psi
    notes = [*([] if sums is None or sums.converged else [_NOT_CONVERGED]), *weights.notes]
    if sums and sums.hbar_slope is None and weights.pairs.spread and not weighting:
        notes += weights.pairs.spread.doubts  # neither a mean nor weighted respondents need s
    if fit.sample.design.imputation_error is not None:
        seen = observed.get(0) or on_responses(h, weights, 0)
        influence = with_imputation_error(psi, weights, h, kappa, sums, seen, h_residual, of_odds)
        notes += unmeasured_groups(weights)

    inverse_df = weights.inverse_df
    estimate = Estimate(
        np.where(weights.undefined[:, None], np.nan, kappa).ravel(),
        influence,
        fit.nobs,
        (np.zeros_like(kappa) if sums is None else sums.error).ravel(),
        tuple(notes),
        inverse_df=None if inverse_df is None else np.repeat(inverse_df, width),
    )
    if slopes is None:
        return estimate
    if fit.cells is not None and not weights.needs_responses:
        return limited_by_cells(estimate, fit, slopes, alone=False)
    # Theorem 5.2 gives the variance under the model for (1.2) alone.
    is_paper_estimator = definition.centred and not definition.keeps_responses
    if fit.method.cov_type == "nonrobust" and is_paper_estimator and law.is_apart_from_theta:
        return replace(estimate, in_theta=ThetaSlopes(slopes, fit.theta, fit.model_root))
    return estimate


def shifted_versions(
    h: Summand, weights: EstimatorWeights
) -> tuple[Observed, list[Term | LinearTerm]]:
    """h at the respondents' shifted responses, and what estimating those responses adds."""
    fit, observed, terms = weights.population.fit, {}, list[Term | LinearTerm]()
    for version, shares in weights.direct[1:]:
        if (counts := weights.shifted_counts.get(version)) is None:
            observed[version] = on_responses(h, weights, version)
            continue
        values, slopes = counts.averaged(h)
        gradient, of_rates = counts.terms(slopes, shares)
        observed[version] = values.__getitem__
        terms += [_theta_term(fit, (gradient @ fit.theta.to_params).T), *of_rates]
    return observed, terms


def _covariate_term(weights: EstimatorWeights, sums: DoubleSum | None, kappa: Floats) -> Term:
    """a_i chi_i - kappa: what sampling X adds."""
    rows, a, in_target = weights.population.rows, weights.imputed, weights.population.in_target
    scale = weights.population.fit.nobs * rows.shares(weights.mass)

    def values(i: Rows, corrected: bool) -> Floats:
        imputed = 0.0 if sums is None or a is None else a[i, None] * sums.chi(i)
        factor = scale[i] * rows.per_member(weights.bessel, i) if corrected else scale[i]
        return factor[:, None] * (imputed - in_target[i, None] * rows.per_member(kappa, i))

    return Term(rows.subset, values, rows.groups, "covariates")


def _theta_term(fit: Fit, slopes: Floats) -> LinearTerm:
    """D_w' phi_i: what estimating theta adds. `slopes` is D_w in theta's coordinates, (p, G k)."""
    theta, scaled = fit.theta, slopes * fit.nobs / fit.n_cases
    return LinearTerm(fit.sample.cases, theta.influence, theta.corrected, scaled)


def _response_term(
    weights: EstimatorWeights, observed: Observed, h_residual: Callable[[Rows, int], Floats]
) -> Term:
    """(1 - a_i) h(X_i, Y_i), less kappa in a ratio: what the observed responses add."""
    population = weights.population
    respondents, fit, excess = population.respondents, population.fit, weights.excess

    def values(j: Rows, corrected: bool) -> Floats:
        total = np.zeros(1)
        for version, shares in weights.direct:
            h = h_residual(j, version) if weights.definition.is_ratio else observed[version](j)
            if corrected and weights.double_sum and (weights.shifted_shares or version == 0):
                h = h + excess[j, None] * h_residual(j, version)
            total = total + shares[j, None] * h
        bessel = respondents.per_member(weights.bessel, j)[:, None] if corrected else 1.0
        return fit.nobs * bessel * total

    return Term(respondents.subset, values, respondents.groups)


def on_responses(h: Summand, weights: EstimatorWeights, version: int) -> Callable[[Rows], Floats]:
    """A user's h is costly, so its values are kept. Any other h is cheaper to evaluate again."""
    rows, y = weights.population.respondents_among_rows, weights.responses(version)
    h = weights.population.fit.law.between_values(h) if version else h
    if isinstance(h, Scaled) and h.origin is None:
        inner = on_responses(h.inner, weights, version)
        return lambda j: h.scaled(rows[j], inner(j))
    if not isinstance(h, General):
        return lambda j: h.on(rows[j])(y[j])
    if len(rows) == 0:
        return np.empty((0, h.width)).__getitem__
    with np.errstate(all="ignore"):
        values = h.as_entered(rows) if h.as_entered and version == 0 else h.on(rows)(y)
    if share := float(np.mean(~np.isfinite(values).all(axis=1))):
        raise ValueError(
            f"h is NaN or infinite at {percentage(share)} of the observed responses, so its mean "
            "is not defined. Change h, or restrict the rows with where=."
        )
    return values.__getitem__
