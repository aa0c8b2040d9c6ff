"""Every estimator of E h(X, Y), with its influence values. docs/mathematics.md has the formulas."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.double_sum.interface import DoubleSum, Weighting
from marreg.estimators.population import Population
from marreg.estimators.summands import Summand
from marreg.estimators.weights import Plan, unavailable
from marreg.exceptions import ConvergenceWarning, UnavailableError
from marreg.fitting.propensity import Propensity
from marreg.inference.influence import Estimate, Subset, Term, TermSum, ThetaShare, blocks

_MOST_TABULATED = 2
_NOT_CONVERGED = Note(
    "The fast double sum stopped before its error was negligible; see numerical_error, or pass "
    'algorithm="exact".',
    ConvergenceWarning,
)


def estimate_all(
    population: Population, summand: Summand, estimators: Sequence[str], shift: float
) -> list[Estimate]:
    """The estimators share their evaluations of h."""
    plans, results = [], {}
    for estimator in dict.fromkeys(estimators):
        try:
            plans.append(Plan.of(population, estimator, shift))
        except UnavailableError as reason:
            results[estimator] = unavailable(population, summand.width, reason)
    results.update(
        zip([plan.estimator for plan in plans], estimate_planned(plans, summand), strict=True)
    )
    return [results[estimator] for estimator in estimators]


def estimate_planned(plans: Sequence[Plan], summand: Summand) -> list[Estimate]:
    sums: dict[Plan, DoubleSum] = {}
    imputing = [plan for plan in plans if plan.weighting is not None]
    for pairs in {id(plan.pairs): plan.pairs for plan in imputing}.values():
        sharing = [plan for plan in imputing if plan.pairs is pairs]
        sums.update(zip(sharing, summand.sums(pairs, _shared_weightings(sharing)), strict=True))
    tables: dict[int, Floats] = {}
    sums = {plan: _tabulated(each, plan, tables) for plan, each in sums.items()}
    shifts = {shift for plan in plans for shift, _ in plan.direct}
    observed = {shift: summand.observed(shift) for shift in shifts}
    return [_Assembly(plan, sums.get(plan), observed, summand.width).estimate() for plan in plans]


def _tabulated(sums: DoubleSum, plan: Plan, tables: dict[int, Floats]) -> DoubleSum:
    """Every pass over the influence values reads hbar, so a narrow one is worth keeping."""
    if sums.total.size > _MOST_TABULATED:
        return sums
    if id(sums.hbar) not in tables:
        cases = blocks(len(plan.population.fit.residuals), sums.total.size)
        tables[id(sums.hbar)] = np.concatenate([sums.hbar(block) for block in cases])
    return replace(sums, hbar=tables[id(sums.hbar)].__getitem__)


def _shared_weightings(plans: Sequence[Plan]) -> list[Weighting]:
    rows: dict[str, Floats] = {}
    return [
        Weighting(rows.setdefault(plan.scheme.row_kind, plan.weighting.rows), plan.weighting.cases)
        for plan in plans
        if plan.weighting is not None
    ]


class _Assembly:
    """Turns the sums into an estimate and the terms of its influence values."""

    def __init__(
        self,
        plan: Plan,
        sums: DoubleSum | None,
        observed: dict[float, Callable[[Rows], Floats]],
        width: int,
    ) -> None:
        self.plan, self.sums, self.observed = plan, sums, observed
        self.population, self.fit = plan.population, plan.population.fit
        self.nobs = len(self.fit.sample)
        self.shape = (len(self.population.labels), width)
        self.value = np.zeros(self.shape) if sums is None else sums.total.copy()
        for shift, weights in plan.direct:
            for block in blocks(len(weights), width):
                weighted = weights[block, None] * observed[shift](block)
                self.value += self.population.respondents.block_totals(block, weighted)
        self.bessel = plan.bessel

    def estimate(self) -> Estimate:
        plan, sums = self.plan, self.sums
        terms, share = ([], None) if sums is None else self._regression_terms(sums)
        if not plan.scheme.is_ratio:
            terms.append(self._row_term())
        if plan.direct:
            terms.append(self._respondent_term())
        if plan.propensity is not None and plan.propensity.design is not None:
            terms.append(self._propensity_term(plan.propensity))
        notes = [] if sums is None or sums.converged else [_NOT_CONVERGED]
        inverse_df = plan.inverse_df
        return Estimate(
            np.where(plan.undefined_groups[:, None], np.nan, self.value).ravel(),
            TermSum(terms, self.shape),
            self.nobs,
            (np.zeros(self.shape) if sums is None else sums.error).ravel(),
            (*notes, *plan.notes),
            share if plan.estimator == "full" else None,
            inverse_df=None if inverse_df is None else np.repeat(inverse_df, self.shape[1]),
        )

    def _row_term(self) -> Term:
        """a_i chi_i - estimate."""
        rows, sums, imputed = self.population.rows, self.sums, self.plan.scheme.imputed
        scale = self.nobs * self.plan.shares(rows)

        def values(members: Rows, corrected: bool) -> Floats:
            centred = -rows.per_member(self.value, members)
            if sums is not None and imputed is not None:
                centred = centred + imputed[members, None] * sums.chi(members)
            factor = scale[members, None]
            return centred * (
                factor * rows.per_member(self.bessel, members) if corrected else factor
            )

        return Term(rows.subset, values, rows.groups, "covariates")

    def _respondent_term(self) -> Term:
        """(1 - a_i) h_i."""
        respondents = self.population.respondents

        def values(members: Rows, corrected: bool) -> Floats:
            total = np.zeros(1)
            for shift, weights in self.plan.direct:
                observed = self.observed[shift](members)
                if self.plan.scheme.is_ratio:
                    observed = observed - respondents.per_member(self.value, members)
                elif corrected and self.sums is not None and shift == 0:
                    surprise = observed - self._baseline(members)
                    observed = (
                        observed
                        + (self.population.respondent_inflation[members, None] - 1) * surprise
                    )
                total = total + weights[members, None] * observed
            return (
                self.nobs
                * total
                * (respondents.per_member(self.bessel, members) if corrected else 1.0)
            )

        return Term(respondents.subset, values, respondents.groups)

    def _baseline(self, respondents: Rows) -> Floats:
        """What the estimator would put in the place of a respondent's h."""
        if self.sums is not None:
            return self.sums.chi(self.population.respondents_among_rows[respondents])
        centre = self.value if self.plan.scheme.is_ratio else np.zeros(self.shape)
        return self.population.respondents.per_member(centre, respondents)

    def _regression_terms(self, sums: DoubleSum) -> tuple[list[Term], ThetaShare]:
        """What the residuals' distribution adds, and what theta adds."""
        fit, weighting = self.fit, self.plan.weighting
        assert weighting is not None
        masses, residuals, slope = weighting.cases, fit.residuals, self._centring_slope(sums)
        scale = self.nobs * masses

        def values(cases: Rows, corrected: bool) -> Floats:
            centred = sums.hbar(cases) - sums.total - residuals[cases, None, None] * slope
            factor = scale[cases] * fit.theta.inflation[cases] if corrected else scale[cases]
            return centred * factor[:, None, None]

        gradient = sums.gradient + slope[:, :, None] * (masses @ fit.case_gradient)
        theta_term, share = fit.theta_term(
            (gradient.reshape(slope.size, -1) @ fit.theta.to_params).T
        )
        return [Term(fit.sample.cases, values, part="residuals"), theta_term], share

    def _centring_slope(self, sums: DoubleSum) -> Floats:
        """rho, (G, k): the part of hbar that the mean-zero constraint explains."""
        fit, slope = self.fit, np.zeros(self.shape)
        if not self.plan.scheme.centred or fit.centring is None:
            return slope
        moment = fit.centred_masses * fit.centring * fit.residuals
        for block in blocks(len(moment), slope.size):
            slope += np.tensordot(moment[block], sums.hbar(block) - sums.total, 1)
        return slope / (moment @ fit.residuals)

    def _propensity_term(self, propensity: Propensity) -> Term:
        """The odds' derivative in the logistic coefficients is -odds times the covariates."""
        respondents, odds = self.population.respondents, self.plan.scheme.odds
        design, score, inverse = propensity.design, propensity.score, propensity.inverse_information
        assert design is not None and score is not None and inverse is not None and odds is not None
        weights, covariates = self.plan.shares(respondents) * odds, respondents.subset.of(design)
        gradient = np.zeros((*self.shape, design.shape[1]))
        for block in blocks(len(weights), gradient[0].size):
            excess = self.observed[self.plan.shift](block) - self._baseline(block)
            excess *= weights[block, None]
            if respondents.groups is None:
                gradient -= excess.T @ covariates[block]
            else:
                gradient -= respondents.block_totals(
                    block, excess[:, :, None] * covariates[block, None, :]
                )
        slopes = (gradient.reshape(self.value.size, -1) @ inverse).T
        bessel = np.broadcast_to(self.bessel, self.shape).ravel()

        def values(rows: Rows, corrected: bool) -> Floats:
            return score[rows, None] * (design[rows] @ (slopes * bessel if corrected else slopes))

        return Term(Subset(self.nobs), values)
