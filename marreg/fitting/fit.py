"""A fitted regression, with everything that the estimators of E h(X, Y) draw on."""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from marreg._block_matrix import BlockMatrix
from marreg._notes import Note
from marreg._typing import Floats
from marreg.double_sum.spread import Spread
from marreg.exceptions import UnavailableError
from marreg.fitting.error_spread import ErrorSpread, VarianceInfluence
from marreg.fitting.laws.law_table import law_of
from marreg.fitting.missing_information import nonresponse_map
from marreg.fitting.propensity import Propensity, estimate_propensity
from marreg.fitting.replicate_fits import ReplicateThetas, replicate_thetas, reweighted
from marreg.fitting.sample import Sample
from marreg.fitting.separation import Separation
from marreg.fitting.shrunken_residuals import variance_bias_notes
from marreg.fitting.sparse_cells import SparseCells, find_cells
from marreg.fitting.theta import Method, Theta, estimate_theta
from marreg.inference.covariance import Covariance
from marreg.inference.imputation_error import WithImputationError
from marreg.inference.influence import Estimate, Influence, LinearTerm, TermSum, ThetaSlopes
from marreg.inference.replicate_design import ReplicateWeights
from marreg.inference.sampling_design import Resample
from marreg.inference.two_way_clusters import TwoWayClusters, TwoWayCovariance
from marreg.least_squares.block_inverses import factors_of

_ROUNDING = 64 * np.finfo(float).eps


class Fit:
    """Theta on n rows, of which m are complete cases. It is estimated unless it is given."""

    spread: ErrorSpread | None = None  # of a weighted fit
    modelled_spread: ErrorSpread | None = None  # the same, if the law standardises the residuals

    def __init__(self, sample: Sample, method: Method, theta: Theta | None = None) -> None:
        self.sample, self.method, self.nobs = sample, method, len(sample)
        self.n_cases = len(sample.cases)
        self.theta = theta = theta or estimate_theta(sample, method)
        self.fitted = sample.curve.values(theta.params)  # r_i, (n,)
        self.gradient = sample.curve.jacobian(theta.params)  # J_i, (n, p)
        self.case_fitted: Floats = sample.cases.of(self.fitted)
        self.case_gradient = sample.case_curve.jacobian(theta.params)
        self.residuals = residuals = sample.case_response - self.case_fitted  # e_j, (m,)
        self.is_perfect = bool(np.abs(residuals).max() <= _ROUNDING * abs(self.case_fitted).max())
        if method.theta_method == "wls":
            self.spread = ErrorSpread(self)
        self.law = law_of(self)
        if "modelled spread" in self.law.assumptions:
            self.modelled_spread = self.spread
        self.df_resid = self.n_cases - method.n_estimated
        rule = TwoWayCovariance if isinstance(sample.design, TwoWayClusters) else Covariance
        self.covariance = rule(method.cov_type, sample.design, self.df_resid)

    @cached_property
    def notes(self) -> list[Note]:
        notes = [*self.theta.notes, *self.law.notes, *self.sample.design.notes]
        if self.spread is not None:
            notes += self.spread.notes + variance_bias_notes(self)
        if self.separation is not None:
            notes += self.parameters.notes
        if self.replicate_thetas is not None:
            notes += self.replicate_thetas.notes
        if self.cells is not None:
            unit = "responses" if self.sample.design.clusters is None else self.sample.design.unit
            notes += self.cells.notes(self.theta.to_params.T, self.method.names, unit)
        return notes

    @cached_property
    def separation(self) -> Separation | None:
        if self.method.family is None or not self.theta.is_free.any():
            return None
        at_the_edge = np.isin(self.case_fitted, (0, self.method.family.highest))
        sample = self.sample
        return Separation.among(
            at_the_edge, sample.case_curve, self.theta.params, sample.case_response
        )

    @property
    def parameters(self) -> Estimate:
        """Theta, with NaN for the parameters that separation leaves without an estimate."""
        params, slopes = self.theta.params, self.theta.to_params.T
        if self.separation is None:
            return self.linear_in_theta(params, slopes)
        lost = self.separation.unidentified
        estimate = self.linear_in_theta(np.where(lost, np.nan, params), slopes * ~lost)
        return estimate.with_note(
            self.separation.note(self.method.names, self.sample.case_response)
        )

    def refitted(self, resample: Resample) -> "Fit":
        """The fit to a resample, started from this one."""
        method = replace(self.method, start=self.theta.params, search=False)
        return Fit(self.sample.resampled(resample), method)

    def replicate(self, number: int) -> "Fit":
        """The fit under one set of replicate weights, with estimates but no standard errors."""
        design, theta = self.sample.design, self.theta
        assert isinstance(design, ReplicateWeights) and self.replicate_thetas is not None
        params = theta.params + theta.to_params @ self.replicate_thetas.changes[number]
        sample = reweighted(self.sample, design.factors_of(number))
        fit = Fit(sample, self.method, replace(theta, params=params))
        fit.cells = None
        return fit

    @cached_property
    def replicate_thetas(self) -> ReplicateThetas | None:
        design = self.sample.design
        if not isinstance(design, ReplicateWeights):
            return None
        return replicate_thetas(self.sample, self.method, self.theta, design)

    @cached_property
    def cells(self) -> SparseCells | None:
        """The parts of the model that few responses determine, where that limits what is known."""
        if self.method.theta_method == "fixed" or self.method.cov_type == "nonrobust":
            return None
        return find_cells(self.sample, self.case_gradient, self.theta, self.method.cov_type)

    @cached_property
    def relative_variance(self) -> Floats | float:
        """The relative variance of each complete case's error: 1 unless the fit is weighted."""
        if self.spread is not None:
            return self.spread.variances
        return 1.0 if self.sample.variance is None else self.sample.variances_at(self.case_fitted)

    @cached_property
    def errors(self) -> Floats:
        """The identically distributed residuals: standardised, if the law has a spread."""
        spread = self.modelled_spread
        return self.residuals if spread is None else self.residuals / spread.cases.values

    @cached_property
    def row_spread(self) -> Spread:
        assert self.spread is not None and self.sample.variance is not None
        return self.spread.for_imputing(self.sample.variance, self.fitted, "of the data")

    @cached_property
    def variance_influence(self) -> VarianceInfluence:
        assert self.spread is not None and self.spread.estimated is not None
        return VarianceInfluence.of(self, self.spread.estimated)

    @cached_property
    def ssr(self) -> float:
        squares = self.residuals**2 / self.relative_variance
        return float(len(squares) * self.plain_masses @ squares)

    @cached_property
    def plain_masses(self) -> Floats:
        """The complete cases' shares of their survey weight."""
        weights, cases = self.sample.case_weights, self.n_cases
        return np.full(cases, 1 / cases) if weights is None else weights / cases

    @cached_property
    def propensity(self) -> Propensity | UnavailableError:
        """The fitted propensity, or the reason why there is none."""
        try:
            return estimate_propensity(self.sample)
        except UnavailableError as error:
            return type(error)(*error.args)  # without the traceback, which holds large arrays

    def linear_in_theta(self, value: Floats, slopes: Floats) -> Estimate:
        """A function of theta alone, whose gradient in `theta`'s coordinates is (p, q)."""
        theta, scaled = self.theta, slopes * self.nobs / self.n_cases
        term = LinearTerm(self.sample.cases, theta.influence, theta.corrected, scaled)
        influence: Influence = TermSum([term], (1, len(value)))
        if self.sample.design.imputation_error is not None:
            lacking = TermSum(
                [replace(term, slopes=self._nonresponse_map @ scaled)], (1, len(value))
            )
            influence = WithImputationError(
                influence, {"response": [(np.ones(self.nobs), lacking)]}
            )
        uses_model = self.method.cov_type == "nonrobust"
        return Estimate(
            value,
            influence,
            self.nobs,
            np.zeros(len(value)),
            in_theta=ThetaSlopes(slopes, theta, self.model_root) if uses_model else None,
            inverse_df=None if self.cells is None else self.cells.inverse_df(slopes),
            replicates=None
            if self.replicate_thetas is None
            else self.replicate_thetas.changes @ slopes,
        )

    @cached_property
    def _nonresponse_map(self) -> Floats:
        return nonresponse_map(self.sample, self.gradient, self.theta.to_params)

    @cached_property
    def model_root(self) -> Floats:
        """R, (p, p), such that R'R is theta's covariance under the model."""
        if isinstance(self.theta.model_cov, BlockMatrix):
            return factors_of(self.theta.model_cov, tolerance=0.0).root
        variances, directions = np.linalg.eigh(self.theta.model_cov)
        return (directions * np.sqrt(np.maximum(variances, 0.0))).T


Result = TypeVar("Result")


def per_fit(compute: Callable[[Fit], Result]) -> Callable[[Fit], Result]:
    """Compute once for each fit. The result must not refer to the fit, or neither is freed."""
    known: WeakKeyDictionary[Fit, Result] = WeakKeyDictionary()

    @functools.wraps(compute)
    def cached(fit: Fit) -> Result:
        if fit not in known:
            known[fit] = compute(fit)
        return known[fit]

    return cached
