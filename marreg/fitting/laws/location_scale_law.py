"""A response is its fitted mean plus its spread times one of the standardised residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from marreg._typing import Floats, Ints
from marreg.double_sum.distribution.scaled_pairs import ScaledPairs
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.location_scale_sums import location_scale_mean, location_scale_sums
from marreg.double_sum.summands import AtMost, Response, Summand
from marreg.fitting.laws.residual_law import ResidualLaw, residual_term, with_hbar_tabulated
from marreg.fitting.laws.response_law import Assumption, LawTerms
from marreg.inference.checks.verdicts import examined

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit


@dataclass(frozen=True)
class LocationScaleLaw(ResidualLaw):
    """Y = r(theta, X) + s(X) e, where e takes the value (Y_j - r_j) / s_j with probability w_j / m.

    A sensitivity analysis moves the mean and leaves the spread as it is.
    """

    assumptions: ClassVar[frozenset[Assumption]] = ResidualLaw.assumptions | {"modelled spread"}

    @classmethod
    def of(cls, fit: "Fit") -> Self | None:
        if fit.spread is None or fit.is_perfect:
            return None
        return cls.drawing_from(fit, fit.residuals / fit.spread.cases.values)

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        if isinstance(h, Response):
            return [location_scale_mean(pairs, weighting) for weighting in weightings]
        if isinstance(h, AtMost):
            return (h.sorted_pairs or ScaledPairs(pairs)).double_sums(h.thresholds, weightings)
        return location_scale_sums(h, pairs, weightings)

    def terms(self, fit: "Fit", sums: DoubleSum, masses: Floats, *, centred: bool) -> LawTerms:
        """The terms of additive errors, with -e's gradient for J, and a term for gamma."""
        assert fit.spread is not None
        errors, p = fit.errors, len(fit.theta.params)
        sums = with_hbar_tabulated(sums, fit.n_cases)
        rho = self.rho(errors, sums) if centred else np.zeros_like(sums.total)
        of_errors = fit.spread.cases.gradient(fit.case_gradient, masses, masses * errors)
        d_w = sums.gradient + rho[:, :, None] * of_errors
        terms = [residual_term(fit, errors, sums, masses, rho)]
        is_centred_mean = centred and self.centring is not None and sums.hbar_slope is not None
        if fit.spread.estimated is None or is_centred_mean:
            return LawTerms(terms, d_w[..., :p])
        # The standardised residuals absorb any sigma, so nothing depends on it.
        slopes = np.pad(d_w[..., p:].reshape(rho.size, -1).T, ((1, 0), (0, 0)))
        terms.append(fit.variance_influence.term(fit, slopes))
        return LawTerms(terms, d_w[..., :p], is_apart_from_theta=False)

    def trial_responses(self, fit: "Fit", rows: Ints, cases: Ints) -> Floats:
        return fit.fitted[rows] + fit.row_spread.values[rows] * fit.errors[cases]

    def share_below_zero(self, fit: "Fit") -> float:
        errors, rows = np.sort(fit.errors[examined(fit.n_cases)]), examined(fit.nobs)
        limits = -fit.fitted[rows] / fit.row_spread.values[rows]
        return float(errors.searchsorted(limits).mean() / len(errors))
