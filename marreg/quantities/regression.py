"""The coefficients that a regression would have if no response were missing.

They solve E psi(X, Y, beta) = 0, where the estimator takes the expectation. With H minus the slope
of that in beta, their influence values are those of E h for h = H^-1 psi at the solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marreg._limits import require_memory
from marreg._notes import Unavailable
from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.summands import AtMost, General, Response, Scaled, Summand
from marreg.estimators.expectation import expectations, on_responses
from marreg.estimators.row_by_row import imputations, kept_values, row_weights
from marreg.estimators.weights import EstimatorWeights
from marreg.exceptions import InferenceWarning, UnavailableError
from marreg.fitting.estimating_equations.mean_equation import solve_mean
from marreg.fitting.estimating_equations.quantile_equation import RowValues, solve_quantile
from marreg.fitting.estimating_equations.regressors import Regressors, Root
from marreg.fitting.families import Family
from marreg.inference.influence import Estimate, Term, TermSum, difference
from marreg.quantities.moments import Expectation
from marreg.quantities.recipe import Context
from marreg.quantities.respondent_limits import RespondentLimits, undetermined_note


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A regression's coefficients in one group, and at one quantile if it has a `level`."""

    left: Expectation | None  # None for the left side of the model itself
    regressors: Regressors  # on the group's rows
    places: Ints | None  # each of the model's rows among those; None if they are the same
    limits: RespondentLimits
    family: Family | None = None
    level: float | None = None

    @property
    def is_linear_in_response(self) -> bool:
        return self.left is None and self.level is None

    def __call__(self, context: Context) -> list[Estimate]:
        regressors, origin = self.regressors, context.population.origin
        if context.population.drawn is not None and origin is not None:
            regressors = regressors.take(origin if self.places is None else self.places[origin])
        left = Response() if self.left is None else self.left.summand(context)
        size = len(regressors.names)
        request = f"A regression with {size:,} coefficients on {len(regressors):,} rows"
        require_memory(2 * size * len(regressors), request, "Merge levels, or use fewer rows.")
        estimates = []
        for weights in context.weights(size):
            if isinstance(weights, EstimatorWeights):
                weights = self._estimate(context, regressors, left, weights)
            estimates.append(weights)
        return estimates

    def _estimate(
        self, context: Context, regressors: Regressors, left: Summand, weights: EstimatorWeights
    ) -> Estimate:
        nothing = partial(
            Estimate.unavailable, (1, len(regressors.names)), context.population.fit.nobs
        )
        if weights.undefined.any() or self.limits.unsupported.all():
            return nothing(*weights.notes, *self.limits.notes)
        if self.level is not None:
            root = _quantile_root(regressors, self.level, left, weights, context.exact)
            inner, origin = _at_most(left, root.index, np.zeros(1), context.exact)
            parts = _RowTotals.of(inner, weights, origin)
        else:
            inner, origin, parts = left, None, _RowTotals.of(left, weights)
            try:
                root = solve_mean(regressors, parts.weights, parts.totals, self.family)
            except UnavailableError as reason:
                return nothing(Unavailable(f"Unavailable, because {reason}", InferenceWarning))
        params, notes = root.params, list(root.notes)
        if not any(isinstance(note, Unavailable) for note in notes):
            notes += undetermined_note(regressors.named(root.lost & ~self.limits.unsupported))
        if context.population.full_sample is not None and self.left is None:
            return replace(nothing(*notes), value=params)  # a replicate needs no influence values

        psi = Scaled(inner, root.factors, root.centre, origin)
        (estimate,) = expectations(psi, [weights])
        if self.level is None:  # a last Newton step, since a fast double sum is surest of its total
            params += estimate.value
        else:  # replicates are those of psi, as for a quantile: the jackknife fails on steps
            (estimate,) = replace(context, estimators=[weights.estimator]).with_replicates(
                [estimate], lambda each: expectations(psi, each.weights(psi.width))
            )
        estimate = _with_leverage(estimate, psi, root, parts, weights)
        return self.limits.applied(replace(estimate, value=params, notes=(*estimate.notes, *notes)))


@dataclass(frozen=True)
class _RowTotals:
    """An estimator's sum of a function f, on each of the population's rows."""

    weights: Floats
    totals: Floats
    residuals: Floats | None  # the respondents' weighted f less its imputation, if both are used

    @classmethod
    def of(
        cls, f: Summand, weights: EstimatorWeights, origin: Floats | None = None
    ) -> "_RowTotals":
        mass, respondents = row_weights(weights), weights.population.respondents_among_rows
        imputed = imputations(f, weights, origin)
        totals = np.zeros(len(mass)) if imputed is None else imputed.weighted[:, 0]
        if origin is not None:
            f = Scaled(f, np.ones((len(mass), 1)), np.zeros(len(mass)), origin)
        kept, residuals = kept_values(f, weights), None
        for shares, values in kept:
            totals[respondents] += shares * values
        if kept and imputed and imputed.chi is not None and weights.double_sum:
            residuals = kept[0][0] * (kept[0][1] - imputed.chi[respondents, 0])
        return cls(mass, totals, residuals)


def _with_leverage(
    estimate: Estimate, psi: Scaled, root: Root, parts: _RowTotals, weights: EstimatorWeights
) -> Estimate:
    """The estimate with each row's term in the corrected influence values enlarged as in HC3.

    A respondent's residual is already enlarged for its leverage in the imputation model, and gets
    the larger of the two factors.
    """
    population = weights.population
    fit, respondents = population.fit, population.respondents_among_rows
    excess = root.excess(parts.weights, clustered=fit.sample.design.clusters is not None)
    added = excess * (parts.totals - parts.weights * psi.centre)
    if parts.residuals is not None:
        added[respondents] -= np.minimum(excess[respondents], weights.excess) * parts.residuals
    added *= -fit.nobs * weights.bessel

    def values(i: Rows, corrected: bool) -> Floats:
        return psi.factors[i] * added[i, None] if corrected else np.zeros((1, psi.width))

    term = TermSum([Term(population.rows.subset, values, part="covariates")], (1, psi.width))
    influence = difference(estimate, replace(estimate, influence=term)).influence
    return replace(estimate, influence=influence)


def _quantile_root(
    regressors: Regressors, level: float, left: Summand, weights: EstimatorWeights, exact: bool
) -> Root:
    population, versions = weights.population, kept_values(left, weights)
    respondents, none = population.respondents_among_rows, np.empty(0)
    kept = RowValues(
        np.tile(respondents, len(versions)),
        np.concatenate([none, *(values for _, values in versions)]),
        np.concatenate([none, *(shares for shares, _ in versions)]),
    )
    shares = np.sum([shares for shares, _ in versions], axis=0)
    observed = RowValues(
        respondents,
        on_responses(left, weights, 0)(slice(None))[:, 0],
        shares if versions else population.respondents.weights,
    )

    def imputed(index: Floats, offsets: Floats) -> Floats:
        h, origin = _at_most(left, index, offsets, exact)
        found = imputations(h, weights, origin)
        assert found is not None
        return found.weighted

    mass, imputes = row_weights(weights), weights.has_imputations
    return solve_quantile(regressors, level, mass, observed, kept, imputed if imputes else None)


def _at_most(
    left: Summand, index: Floats, offsets: Floats, exact: bool
) -> tuple[Summand, Floats | None]:
    """Whether the left side is at most index + offset, and the origin from which y is measured.

    For the response itself, that origin makes the thresholds the same on all rows.
    """
    if not isinstance(left, General):
        return AtMost(offsets[None], None), index

    def compared(values: Floats, rows: Rows) -> Floats:
        # An undefined value stays undefined, so that the double sum reports it.
        return np.where(np.isnan(values), np.nan, values <= index[rows, None] + offsets)

    def on(rows: Rows) -> Callable[[Floats], Floats]:
        bound = left.on(rows)
        return lambda y: compared(bound(y), rows)

    entered = left.as_entered
    as_entered = entered and (lambda rows: compared(entered(rows), rows))
    return General(len(offsets), on, exact, as_entered), None
