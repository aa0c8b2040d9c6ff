"""A fitted regression, with everything that the estimators of E h(X, Y) draw on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints, Rows
from marreg.exceptions import FallbackWarning, UnavailableError
from marreg.fitting.empirical_likelihood import centring_weights
from marreg.fitting.propensity import Propensity, estimate_propensity
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method, Theta, estimate_theta
from marreg.inference.influence import Estimate, Term, TermSum, ThetaShare

_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Fit:
    sample: Sample
    method: Method
    theta: Theta

    @classmethod
    def of(cls, sample: Sample, method: Method) -> "Fit":
        return cls(sample, method, estimate_theta(sample, method))

    def refitted(self, rows: Ints, clusters: Ints | None) -> "Fit":
        """On resampled rows, starting from this fit."""
        method = replace(self.method, start=self.theta.params, search=False)
        return Fit.of(self.sample.resampled(rows, clusters), method)

    @cached_property
    def fitted(self) -> Floats:
        return self.sample.curve.values(self.theta.params)

    @cached_property
    def gradient(self) -> Floats:
        return self.sample.curve.jacobian(self.theta.params)

    @cached_property
    def case_fitted(self) -> Floats:
        return self.sample.cases.of(self.fitted)

    @cached_property
    def case_gradient(self) -> Floats:
        return self.sample.case_curve.jacobian(self.theta.params)

    @cached_property
    def residuals(self) -> Floats:
        """Of the complete cases."""
        return self.sample.case_response - self.case_fitted

    @property
    def df_resid(self) -> int:
        estimated = 0 if self.method.theta_method == "fixed" else len(self.theta.params)
        return len(self.residuals) - estimated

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
    def is_perfect(self) -> bool:
        """Whether the residuals are nothing but rounding."""
        return bool(np.abs(self.residuals).max() <= _ROUNDING * np.abs(self.case_fitted).max())

    @cached_property
    def centring(self) -> Floats | None:
        """The empirical-likelihood weights w_j, or None where they do not exist."""
        if self.is_perfect:
            return None
        return centring_weights(self.residuals, self.sample.case_weights)

    @cached_property
    def plain_masses(self) -> Floats:
        """The residuals' probabilities before centring."""
        weights, cases = self.sample.case_weights, len(self.residuals)
        return np.full(cases, 1 / cases) if weights is None else weights / cases

    @cached_property
    def centred_masses(self) -> Floats:
        if self.centring is None:
            return self.plain_masses
        masses = self.plain_masses * self.centring
        return masses / masses.sum()

    @property
    def notes(self) -> tuple[Note, ...]:
        if self.is_perfect:
            return (*self.theta.notes, Note("The fit is perfect: every residual is zero."))
        if self.residuals.min() < 0 < self.residuals.max():
            return self.theta.notes
        text = (
            "The residuals all have one sign, so no weights can centre them and the weighted "
            "estimators equal the unweighted ones. Add an intercept, or check the parameters."
        )
        return (*self.theta.notes, Note(text, FallbackWarning))

    @cached_property
    def propensity(self) -> Propensity | str:
        """The fitted propensity, or the reason why there is none."""
        try:
            return estimate_propensity(self.sample)
        except UnavailableError as error:
            return str(error)

    def theta_term(self, slopes: Floats) -> tuple[Term, ThetaShare]:
        """Theta's part in an estimate whose gradient, in `theta`'s coordinates, is (p, q)."""
        theta, cases = self.theta, self.sample.cases
        scaled = slopes * (cases.size / len(cases))

        def values(members: Rows, corrected: bool) -> Floats:
            return (theta.corrected if corrected else theta.influence)[members] @ scaled

        return Term(cases, values), ThetaShare(self._model_root @ slopes, theta)

    def linear_in_theta(self, value: Floats, slopes: Floats) -> Estimate:
        """A function of theta alone, with `slopes` as in `theta_term`."""
        term, share = self.theta_term(slopes)
        influence = TermSum([term], (1, len(value)))
        return Estimate(value, influence, len(self.sample), np.zeros(len(value)), (), share)

    @cached_property
    def _model_root(self) -> Floats:
        variances, directions = np.linalg.eigh(self.theta.model_cov)
        return (directions * np.sqrt(np.maximum(variances, 0.0))).T
