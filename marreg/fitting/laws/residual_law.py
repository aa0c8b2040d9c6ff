"""The paper's law: a response is its fitted mean plus one of the weighted residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.choose_route import choose_route, shared_weights
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.interpolation_grid import grid_sums
from marreg.double_sum.linear import linear_sums
from marreg.double_sum.summands import AtMost, Response, Summand
from marreg.exceptions import FallbackWarning
from marreg.fitting.empirical_likelihood import centring_weights
from marreg.fitting.laws.response_law import Assumption, Imputation, LawTerms
from marreg.inference.checks.error_independence import ExaminedCases
from marreg.inference.checks.verdicts import examined
from marreg.inference.influence import LinearTerm, Term, blocks

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit

_MOST_TABULATED = 2  # groups times components, so the table is no larger than two data columns
_PERFECT = Note("The fit is perfect: every residual is zero.")
_ONE_SIGN = Note(
    "The residuals all have one sign, so no weights can centre them and the weighted "
    "estimators equal the unweighted ones. Add an intercept, or check the parameters.",
    FallbackWarning,
)


@dataclass(frozen=True)
class ResidualLaw:
    """Y = r(theta, X) + e, where e takes the residual e_j with probability w_j / m."""

    centring: Floats | None
    masses: Floats
    notes: list[Note]
    assumptions: ClassVar[frozenset[Assumption]] = frozenset(
        ["additive errors", "independent errors"]
    )
    has_density = True
    shifts_responses = True

    @classmethod
    def of(cls, fit: "Fit") -> Self | None:
        return cls.drawing_from(fit, fit.residuals)

    @classmethod
    def drawing_from(cls, fit: "Fit", residuals: Floats) -> Self:
        weights = fit.sample.case_weights
        centring = None if fit.is_perfect else centring_weights(residuals, weights)
        masses = np.ones(fit.n_cases) if centring is None else centring
        masses = masses if weights is None else masses * weights
        notes = [_PERFECT if fit.is_perfect else _ONE_SIGN] if centring is None else []
        return cls(centring, masses / masses.sum(), notes)

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        if isinstance(h, Response):
            return [linear_sums(pairs, weighting) for weighting in weightings]
        if isinstance(h, AtMost):
            return (h.sorted_pairs or SortedPairs(pairs)).double_sums(h.thresholds, weightings)
        if h.is_curve_of_y and not h.exact:
            on_grid = [sums for each in weightings if (sums := grid_sums(h, pairs, each))]
            if len(on_grid) == len(weightings):
                return on_grid
        return choose_route(pairs, exact=h.exact)(h, pairs, shared_weights(weightings))

    def terms(self, fit: "Fit", sums: DoubleSum, masses: Floats, *, centred: bool) -> LawTerms:
        """The residuals' term of Theorem 3.3, and D_w = D + rho E[J | Z = 1].

        D is the double sum's derivative in theta, and J the gradient of r.
        """
        sums = with_hbar_tabulated(sums, fit.n_cases)
        rho = self.rho(fit.residuals, sums) if centred else np.zeros_like(sums.total)
        d_w = sums.gradient + rho[:, :, None] * (masses @ fit.case_gradient)
        return LawTerms([residual_term(fit, fit.residuals, sums, masses, rho)], d_w)

    def mixture(self, imputation: Imputation) -> Mixture:
        return Mixture(imputation.pairs, imputation.weighting, imputation.shifted)

    def shifted(self, pairs: Pairs, shift: Floats | float) -> Pairs:
        return replace(pairs, fitted=pairs.fitted + shift)

    def between_values(self, h: Summand) -> Summand:
        return h

    def trial_responses(self, fit: "Fit", rows: Ints, cases: Ints) -> Floats:
        return fit.fitted[rows] + fit.residuals[cases]

    def share_below_zero(self, fit: "Fit") -> float:
        residuals, fitted = (
            np.sort(each[examined(len(each))]) for each in (fit.residuals, fit.fitted)
        )
        return float(residuals.searchsorted(-fitted).mean() / len(residuals))

    def working_cases(
        self, cases: ExaminedCases, precision: Floats | None
    ) -> tuple[ExaminedCases, Floats | None]:
        return cases, precision

    def rho(self, residuals: Floats, sums: DoubleSum) -> Floats:
        """E[e hbar(e)] / sigma^2, (G, k): the part of hbar that the constraint E e = 0 removes."""
        rho = np.zeros_like(sums.total)
        if self.centring is None:
            return rho
        if sums.hbar_slope is not None:
            return sums.hbar_slope
        weighted = self.masses * self.centring * residuals
        for j in blocks(len(weighted), rho.size):
            rho += np.tensordot(weighted[j], sums.hbar(j) - sums.total, 1)
        return rho / (weighted @ residuals)


def with_hbar_tabulated(sums: DoubleSum, cases: int) -> DoubleSum:
    """The same sums, with a narrow hbar in a table, since rho and the influence values read it."""
    if sums.total.size > _MOST_TABULATED or sums.hbar_slope is not None:
        return sums
    table = np.concatenate([sums.hbar(j) for j in blocks(cases, sums.total.size)])
    return replace(sums, hbar=table.__getitem__)


def residual_term(
    fit: "Fit", e: Floats, sums: DoubleSum, masses: Floats, rho: Floats
) -> Term | LinearTerm:
    """Z_i (n/m) w_i [hbar(e_i) - E hbar - rho e_i]: what sampling the errors adds."""
    scale = fit.nobs * masses
    if sums.hbar_slope is not None:  # for the mean, the bracket is a multiple of e_i - E e
        raw = (scale * (e - masses @ e))[:, None]
        corrected, slopes = raw * fit.theta.inflation[:, None], sums.hbar_slope - rho
        return LinearTerm(fit.sample.cases, raw, corrected, slopes.reshape(1, -1), "residuals")

    def values(j: Rows, corrected: bool) -> Floats:
        factor = scale[j] * fit.theta.inflation[j] if corrected else scale[j]
        return factor[:, None, None] * (sums.hbar(j) - sums.total - rho * e[j, None, None])

    return Term(fit.sample.cases, values, part="residuals")
