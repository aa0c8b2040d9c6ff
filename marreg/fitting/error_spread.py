"""The spread s of a weighted fit's errors, on the complete cases and on any other rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from marreg._messages import counted
from marreg._notes import Note
from marreg._typing import Floats
from marreg.double_sum.spread import Spread
from marreg.exceptions import FallbackWarning, InferenceWarning
from marreg.fitting.sample import Variance
from marreg.fitting.variance_model import FittedVariance, VarianceModel, require_positive_means
from marreg.inference.influence import Estimate, LinearTerm, TermSum

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit

_DIFFERENCE = 1e-6  # of a mean, for the slope of a variance function
_FEW_RESPONSES = 5
_LARGEST_EXPONENT = 300.0

KEPT_VARIANCES = Note(
    "variance= is given for the rows as they were observed, so each keeps its own under at=. If "
    "the setting would change the spread, only means are right. Describe the variance by a "
    'function of the mean, by variance="power" or by a formula.',
    FallbackWarning,
)
_FEW = Note(
    f"The spread of some rows rests on about {_FEW_RESPONSES} responses or fewer, so their "
    "quantiles, shares and prediction intervals are rough. Give variance= fewer terms or levels.",
    InferenceWarning,
)


class ErrorSpread:
    """s is relative: over the complete cases its geometric mean is 1."""

    def __init__(self, fit: "Fit") -> None:
        sample, fitted = fit.sample, fit.case_fitted
        self._case_fitted, self.estimated = fitted, None
        given = sample.case_variance
        if isinstance(given, VarianceModel):
            if given.is_power:
                require_positive_means(fit.fitted, "of the data")
            self.estimated = FittedVariance(given, fitted, fit.residuals, sample.case_weights)
            # As nlme has it, sigma is then the standard deviation at a mean of 1.
            log_unit = self.estimated.centre @ self.estimated.params if given.is_power else 0.0
            if abs(log_unit) > _LARGEST_EXPONENT:
                raise ValueError(
                    'variance="power" cannot be estimated, because the fitted means differ too '
                    'little beside their size. Name covariates instead, as in variance="~ dose".'
                )
            self.unit, self.cases = float(np.exp(log_unit)), self.estimated.spread
            self.variances = (self.unit * self.cases.values) ** 2
        else:
            self.variances = given(fitted) if callable(given) else given
            self.unit = float(np.exp(np.log(self.variances).mean() / 2))
            self.cases = self.on(given, fitted)

    def on(self, variance: Variance, fitted: Floats) -> Spread:
        """The spread on rows with this `variance` and these means; NaN where it is not known."""
        if isinstance(variance, VarianceModel):
            assert self.estimated is not None
            return self.estimated.on(variance, fitted)
        no_terms = np.empty((len(fitted), 0))
        if not callable(variance):
            known = np.where((variance > 0) & (variance < np.inf), variance, np.nan)
            return Spread(np.sqrt(known) / self.unit, None, no_terms)
        step = _DIFFERENCE * np.where(fitted != 0, np.abs(fitted), self._typical_mean)
        here, above, below = self._by_function(variance, fitted + step * np.c_[[0, 1, -1]])
        slopes = np.nan_to_num(np.log(above / below) / (4 * step))
        return Spread(np.sqrt(here) / self.unit, slopes, no_terms)

    def for_imputing(self, variance: Variance | None, fitted: Floats, rows: str) -> Spread:
        """The spread, with a typical value and a warning where it is not known.

        `rows` names them in the message.
        """
        assert variance is not None
        if isinstance(variance, VarianceModel) and variance.is_power:
            require_positive_means(fitted, rows)
        spread = self.on(variance, fitted)
        if not (unknown := np.isnan(spread.values)).any():
            return spread
        text = (
            f"variance= gives no positive variance on {counted(unknown.sum(), 'row')} {rows}, so "
            "they are imputed with the respondents' average spread. That can bias everything but "
            'means. Give every row a variance, estimate it with variance="power" or "~ terms", or '
            'report estimator="balanced".'
        )
        values = np.where(unknown, np.sqrt(np.mean(self.cases.values**2)), spread.values)
        return replace(spread, values=values, doubts=(Note(text, FallbackWarning),))

    @property
    def notes(self) -> list[Note]:
        fitted = self.estimated
        if fitted is None or fitted.model.is_power:
            return []
        return [_FEW] if fitted.leverage.max() * _FEW_RESPONSES > 1 - 1e-8 else []

    @cached_property
    def _typical_mean(self) -> float:
        return float(np.abs(self._case_fitted).mean()) or 1.0

    def _by_function(self, function: Callable[[Floats], Floats], means: Floats) -> Floats:
        """The variance function at `means`.

        It is evaluated together with the complete cases, as it may scale its values by theirs.

        If it refuses some of the means, it is known only across the range of the cases.
        """
        cases = self._case_fitted
        for tried in (means, means.clip(cases.min(), cases.max())):
            try:
                values = function(np.append(cases, tried))
            except ValueError:
                continue
            factors = self.variances / values[: len(cases)]
            if np.ptp(factors) <= 1e-9 * factors[0]:
                found = values[len(cases) :].reshape(means.shape) * factors[0]
                return np.where(tried == means, found, np.nan)
        found = np.full(means.shape, np.nan)
        if np.array_equal(means[0], cases):
            found[0] = self.variances
        return found


@dataclass(frozen=True)
class VarianceInfluence:
    """The influence values of log sigma and gamma, (m, 1 + q), with theta's error counted."""

    raw: Floats
    corrected: Floats

    @classmethod
    def of(cls, fit: "Fit", fitted: FittedVariance) -> "VarianceInfluence":
        theta, clustered = fit.theta, fit.method.cov_type == "cluster"
        slopes = (fitted.in_theta(fit.case_gradient) @ theta.to_params).T
        corrected = fitted.corrected_scores(theta.inflation, clustered=clustered)
        return cls(
            fitted.influence(fitted.scores - theta.influence @ slopes),
            fitted.influence(corrected - theta.corrected @ slopes),
        )

    def term(self, fit: "Fit", slopes: Floats) -> LinearTerm:
        """The influence term for these slopes in log sigma and gamma, (1 + q, any)."""
        scaled = slopes * fit.nobs / fit.n_cases
        return LinearTerm(fit.sample.cases, self.raw, self.corrected, scaled)


def variance_parameters(fit: "Fit") -> tuple[list[str], Estimate]:
    """The names, and the power or the coefficients of the logarithm of the standard deviation."""
    assert fit.spread is not None and fit.spread.estimated is not None
    fitted = fit.spread.estimated
    names, slopes = fitted.model.names, np.eye(1 + len(fitted.params))
    if fitted.model.is_power:
        slopes = slopes[:, 1:]
    else:
        names, slopes[1:, 0] = ["Intercept", *names], -fitted.centre
    sigma = fitted.sigma * np.sqrt(fit.n_cases / fit.df_resid)  # as in the summary, and in gnls
    value = np.append(np.log(sigma), fitted.params) @ slopes
    influence = TermSum([fit.variance_influence.term(fit, slopes)], (1, len(value)))
    return names, Estimate(value, influence, fit.nobs, np.zeros(len(value)))
