"""Checks of who responds: what it depends on, the propensity model, and overlap."""

from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import special

from marreg._block_matrix import BlockMatrix
from marreg._typing import Bools, Floats, Rows
from marreg._wide_matrix import columns_of
from marreg.exceptions import UnavailableError
from marreg.fitting.fit import Fit, per_fit
from marreg.fitting.propensity import SeparationError
from marreg.inference.checks.directions import (
    MOST_DIRECTIONS,
    clipped,
    leading_covariates,
    new_directions,
    orthonormal,
    standardised,
)
from marreg.inference.checks.score_tests import TOO_FEW, Units, score_test
from marreg.inference.checks.verdicts import NotApplicable, RuleOfThumb, Test, examined
from marreg.inference.influence import Subset

_EVENTS_PER_DIRECTION = 5
# Weights are extreme if they cost two thirds of the sample, and too little is left to absorb it.
_LEAST_EFFECTIVE_SHARE = 1 / 3
_AMPLE_CASES = 1000
_MOST_EXTRAPOLATED = 0.05  # of the population

_NOTHING_MISSING = NotApplicable("No response is missing.")
_NO_COVARIATE = NotApplicable("No covariate varies.")
_SATURATED = NotApplicable("The propensity model already fits every pattern that is looked for.")


@per_fit
def dependence_check(fit: Fit) -> Test | NotApplicable:
    """Whether the covariates or their squares predict a response."""
    sample = fit.sample
    if sample.cases.members is None:
        return _NOTHING_MISSING
    rows = examined(len(sample))
    linear = clipped(_covariates(fit, rows))
    if len(linear) == 0:
        return _NO_COVARIATE
    units = Units.of(len(sample), rows, sample.weights, sample.design.clusters)
    constant = np.ones((1, len(units.mass)))
    rate = (units.mass @ sample.observed[rows]) * constant[0]
    return _response_test(fit, rows, units, rate, np.vstack([linear, linear**2]), constant)


@per_fit
def propensity_check(fit: Fit) -> Test | NotApplicable:
    """Whether the propensities miss a pattern; known ones are checked as they stand."""
    sample = fit.sample
    if sample.cases.members is None:
        return _NOTHING_MISSING
    if isinstance(fit.propensity, UnavailableError):
        return NotApplicable(f"There are no propensities, because {fit.propensity}")
    rows, logistic = examined(len(sample)), fit.propensity.logistic
    probability, covariates = fit.propensity.probability[rows], _covariates(fit, rows)
    index = clipped(standardised(special.logit(probability.clip(1e-6, 1 - 1e-6))))
    constant = np.ones((1, len(probability)))
    candidates = np.vstack([constant, index**2, index**3, covariates, clipped(covariates) ** 2])
    units = Units.of(len(sample), rows, sample.weights, sample.design.clusters)
    fitted = constant[:0] if logistic is None else logistic.design[rows].T
    return _response_test(fit, rows, units, probability, candidates, fitted)


def _covariates(fit: Fit, rows: Rows) -> Floats:
    """The covariates of the regression and of the propensity model, standardised."""
    sample = fit.sample
    columns = [sample.curve.covariates()[rows]]
    if not callable(sample.propensity):
        columns.append(sample.propensity[rows])
    elif not isinstance(fit.propensity, UnavailableError):
        design = sample.propensity()[rows]
        if isinstance(
            design, BlockMatrix
        ):  # of many dummies, only the first can be among those tested
            is_dummy = BlockMatrix(design.entries).any(axis=0)
            design = np.asarray(design[:, ~is_dummy | (is_dummy.cumsum() <= MOST_DIRECTIONS)])
        columns.append(design)
    return leading_covariates(np.column_stack(columns))


def _response_test(
    fit: Fit, rows: Rows, units: Units, probability: Floats, candidates: Floats, fitted: Floats
) -> Test | NotApplicable:
    """The logistic score test for adding `candidates` to the functions in `fitted`."""
    observed = fit.sample.observed[rows]
    events = min(observed.sum(), (~observed).sum())
    most = min(units.most_directions, int(events) // _EVENTS_PER_DIRECTION)
    if most == 0:
        return TOO_FEW
    variance = np.maximum(probability * (1 - probability), 1e-6)
    units = units.reweighted(variance)
    directions = new_directions(candidates, orthonormal(fitted, units.mass), units.mass, most)
    if len(directions) == 0:
        return _SATURATED
    test = score_test(directions, (observed - probability) / variance, units)
    if not units.is_simple:
        return test
    # The binomial variance is known, and steadier than its estimate where few are missing.
    total = float(np.sum((directions @ (observed - probability)) ** 2) / variance.sum())
    df = len(directions)
    return replace(test, statistic=total / df, df=df, pvalue=float(special.chdtrc(df, total)))


@per_fit
def overlap_check(fit: Fit) -> RuleOfThumb | NotApplicable:
    """Kish's share of the effective sample that inverse probability weights keep."""
    sample = fit.sample
    if sample.cases.members is None:
        return _NOTHING_MISSING
    if isinstance(fit.propensity, UnavailableError):
        text = f"Weighting is impossible, because {fit.propensity}"
        is_separated = isinstance(fit.propensity, SeparationError)
        return RuleOfThumb(0.0, True, text) if is_separated else NotApplicable(text)
    probability, masses = fit.propensity.probability, fit.plain_masses
    inverse = 1 / sample.cases.of(probability)
    realised = (masses @ inverse) ** 2 / (masses @ (inverse * inverse))
    # Rows that hardly ever respond leave no large weight in the sample to show it. The floor keeps
    # one such row from deciding the matter.
    floored = np.maximum(probability, 1 / len(sample))
    rate, mean_inverse = (np.average(v, weights=sample.weights) for v in (floored, 1 / floored))
    share = float(min(realised, 1 / (rate * mean_inverse)))
    text = (
        f"The smallest propensity is {probability.min():.2g} and the largest weight "
        f"{inverse.max():.3g}; the weights keep {share:.0%} of the effective sample."
    )
    extreme = share < _LEAST_EFFECTIVE_SHARE and share * len(inverse) < _AMPLE_CASES
    return RuleOfThumb(share, extreme, text)


@per_fit
def _outside(fit: Fit) -> tuple[Bools, float]:
    """The rows outside the complete cases' range, and the share that chance would put there.

    The range is that of each covariate and of the fitted value.
    """
    sample = fit.sample
    outside, limits = np.zeros(len(sample), dtype=bool), 0
    for column in chain(columns_of(sample.curve.covariates()), [fit.fitted]):
        seen = sample.cases.of(column)
        low, high = seen.min(), seen.max()
        margin = 1e-12 * max(abs(float(low)), abs(float(high)))  # equal rows can differ by rounding
        for beyond in (column < low - margin, column > high + margin):
            outside |= beyond
            limits += bool(beyond.any())
    # If responses are missing by pure chance, a row passes a limit with probability 1 / (m + 1).
    cases = len(sample.cases)
    return outside, limits / (cases + 1) * (1 - cases / len(sample))


def range_check(fit: Fit, rows: Subset | None = None) -> RuleOfThumb | NotApplicable:
    """The share of the population, or of some `rows`, that is imputed by extrapolation."""
    sample = fit.sample
    if sample.cases.members is None:
        return _NOTHING_MISSING
    rows = Subset(len(sample)) if rows is None else rows
    flags, by_chance = _outside(fit)
    outside = rows.of(flags)
    share, count = float(np.average(outside, weights=rows.of(sample.weights))), int(outside.sum())
    text = (
        f"Rows imputed outside the range of the complete cases: {count:,} ({share:.1%} of the "
        "population)."
    )
    return RuleOfThumb(
        share, share > _MOST_EXTRAPOLATED and count > 3 + 3 * by_chance * len(rows), text
    )
