"""A fitted regression, with everything that the estimators of E h(X, Y) draw on."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from marreg._typing import Floats
from marreg.exceptions import UnavailableError
from marreg.fitting.propensity import Propensity, estimate_propensity
from marreg.fitting.response_law import ResidualLaw, ResponseLaw
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method, Theta, estimate_theta
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, LinearTerm, TermSum, ThetaShare
from marreg.inference.sampling_design import Resample

_ROUNDING = 64 * np.finfo(float).eps


class Fit:
    """Theta on n rows, of which m are complete cases. It is estimated unless it is given."""

    def __init__(self, sample: Sample, method: Method, theta: Theta | None = None) -> None:
        self.sample, self.method, self.nobs = sample, method, len(sample)
        self.theta = theta = theta or estimate_theta(sample, method)
        self.fitted = sample.curve.values(theta.params)  # r_i, (n,)
        self.gradient = sample.curve.jacobian(theta.params)  # J_i, (n, p)
        self.case_fitted: Floats = sample.cases.of(self.fitted)
        self.case_gradient = sample.case_curve.jacobian(theta.params)
        self.residuals = residuals = sample.case_response - self.case_fitted  # e_j, (m,)
        self.is_perfect = bool(np.abs(residuals).max() <= _ROUNDING * abs(self.case_fitted).max())
        self.law: ResponseLaw = ResidualLaw.of(
            residuals, sample.case_weights, is_perfect=self.is_perfect
        )
        self.df_resid = len(residuals) - len(theta.params) * (method.theta_method != "fixed")
        self.covariance = Covariance(method.cov_type, sample.design, self.df_resid)
        self.notes = [*theta.notes, *self.law.notes, *sample.design.notes]

    def refitted(self, resample: Resample) -> "Fit":
        """Starting from this fit."""
        method = replace(self.method, start=self.theta.params, search=False)
        return Fit(self.sample.resampled(resample), method)

    @cached_property
    def relative_variance(self) -> Floats | float:
        """Of each complete case's error: 1 unless the fit is weighted."""
        variance = self.sample.variance
        if variance is None:
            return 1.0
        return variance(self.case_fitted) if callable(variance) else self.sample.cases.of(variance)

    @cached_property
    def ssr(self) -> float:
        squares = self.residuals**2 / self.relative_variance
        return float(len(squares) * self.plain_masses @ squares)

    @cached_property
    def plain_masses(self) -> Floats:
        """The complete cases' shares of their survey weight."""
        weights, cases = self.sample.case_weights, len(self.residuals)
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
        theta, cases = self.theta, self.sample.cases
        term = LinearTerm(cases, theta.influence, theta.corrected, slopes * self.nobs / len(cases))
        share = ThetaShare(self.model_root @ slopes, theta)
        influence = TermSum([term], (1, len(value)))
        return Estimate(value, influence, self.nobs, np.zeros(len(value)), (), share)

    @cached_property
    def model_root(self) -> Floats:
        """R, (p, p), such that R'R is theta's covariance under the model."""
        variances, directions = np.linalg.eigh(self.theta.model_cov)
        return (directions * np.sqrt(np.maximum(variances, 0.0))).T
