"""The laws of a response that takes two values, or counts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.double_sum.discrete_sums import Conditional, TwoPoints, conditional_sums
from marreg.double_sum.distribution.discrete_mixture import MOST_KNOTS, DiscreteMixture
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.distribution.sorted_sides import SortedRows
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.poisson_sums import count_window, poisson_at_most, poisson_row_sums
from marreg.double_sum.summands import AtMost, General, Response, Summand
from marreg.fitting.families import Binomial, Family, Poisson
from marreg.fitting.laws.residual_law import ResidualLaw
from marreg.fitting.laws.response_law import Assumption, Imputation, LawTerms
from marreg.inference.checks.error_independence import ExaminedCases
from marreg.inference.influence import group_totals

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit

_MOST_TABULATED = 2**20


def two_values(responses: Floats) -> tuple[float, float] | None:
    """The response's two values in order, if it has just two.

    Among only three responses, that is taken for chance.
    """
    if len(responses) < 4 or len(set(responses[:50].tolist())) > 2:
        return None
    values = np.unique(responses).tolist()
    return (values[0], values[1]) if len(values) == 2 else None


class _DiscreteLaw(ABC):
    """What the laws of a discrete response share."""

    has_density = False

    @abstractmethod
    def support(self, mean: Floats, most: float) -> Floats:
        """The values of Y with these means, in order: all, or `most` whole numbers."""

    def mixture(self, imputation: Imputation) -> Mixture:
        knots = [self.support(mean, MOST_KNOTS) for mean in imputation.means()]
        return DiscreteMixture(imputation.pairs, imputation.observed(), knots, imputation.cdf)

    def trial_responses(self, fit: "Fit", rows: Ints, cases: Ints) -> Floats:
        """Observed responses, since h need not be defined between them.

        The extremes are included, however rare.
        """
        responses = fit.sample.case_response
        return np.append(responses[cases[2:]], [responses.min(), responses.max()])

    def share_below_zero(self, fit: "Fit") -> float:
        return float(np.mean(fit.sample.case_response < 0))


@dataclass(frozen=True)
class TwoValuedLaw(_DiscreteLaw, ResidualLaw):
    """Least squares on a response with two values: Y takes them with the mean r_i + e.

    This is the linear probability model. Its probabilities are not cut off at 0 and 1, which
    would bias the mean.
    """

    values: tuple[float, float] = (0.0, 1.0)
    assumptions = frozenset(["additive errors"])

    @classmethod
    def of(cls, fit: "Fit") -> Self | None:
        if fit.is_perfect or (values := two_values(fit.sample.case_response)) is None:
            return None
        law = super().of(fit)
        return law and replace(law, values=values)

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        if isinstance(h, Response):
            return super().sums(h, pairs, weightings)
        line = _line(TwoPoints(h, *self.values), pairs.fitted)
        return conditional_sums(line, h.width, pairs, weightings, with_residuals=True)

    def between_values(self, h: Summand) -> Summand:
        return h if isinstance(h, Response) else General(h.width, TwoPoints(h, *self.values).on)

    def support(self, mean: Floats, most: float) -> Floats:
        return np.array(self.values)


@dataclass(frozen=True)
class _FamilyLaw(_DiscreteLaw):
    """Y is binomial or Poisson with the mean r(theta, X). The residuals play no part."""

    family: Family
    masses: Floats
    notes: list[Note] = field(default_factory=list)
    centring = None
    shifts_responses = False
    family_type: ClassVar[type[Family]]

    @classmethod
    def of(cls, fit: "Fit") -> Self | None:
        family = fit.method.family
        return cls(family, fit.plain_masses) if isinstance(family, cls.family_type) else None

    def terms(self, fit: "Fit", sums: DoubleSum, masses: Floats, *, centred: bool) -> LawTerms:
        return LawTerms([], sums.gradient)

    def shifted(self, pairs: Pairs, shift: Floats | float) -> Pairs:
        """The rows shifted on the link's scale: under the logit, exp(shift) is an odds ratio."""
        link, fitted = self.family.link, self._in_range(pairs.fitted)
        if pairs.predictor is None:  # the curve is the mean itself
            index, gradient = link.index(fitted), pairs.gradient
            moves = (np.asarray(shift) != 0) & (link.slope(index) != 0)
            with np.errstate(all="ignore"):
                stretch = np.where(moves, link.slope(index + shift) / link.slope(index), 1.0)
        else:
            index, gradient = pairs.predictor()
            moves, stretch = np.asarray(shift) != 0, link.slope(index + shift)
        mean = np.where(moves, link.mean(index + shift), fitted)
        # Past 0, the square root's mean would rise again.
        turns = moves & (link.slope(index + shift) * link.slope(link.index(fitted)) < 0)
        if turns.any() or not self.family.allows(mean).all():
            raise ValueError(
                f"After a shift on the {link.name} scale, the mean of some rows is no longer "
                f"{self.family.range_text}. Use smaller deltas."
            )
        return replace(pairs, fitted=mean, gradient=stretch[:, None] * gradient, predictor=None)

    def between_values(self, h: Summand) -> Summand:
        return h

    def working_cases(
        self, cases: ExaminedCases, precision: Floats | None
    ) -> tuple[ExaminedCases, Floats | None]:
        """The working residuals of a GLM, so that a test adds its terms to the log odds or rate."""
        family = self.family
        variance = family.variance(cases.fitted)
        index = family.link.index(cases.fitted.clip(variance, family.highest - variance))
        residuals, gradient = cases.residuals / variance, cases.gradient / variance
        return replace(cases, residuals=residuals, fitted=index, gradient=gradient), variance

    def _in_range(self, mean: Floats) -> Floats:
        outside = ~self.family.allows(mean)
        if outside.any():
            raise ValueError(
                f"On {outside.sum():,} of these rows the fitted mean, such as "
                f"{mean[outside][0]:.4g}, is not {self.family.range_text}, so no response can be "
                f"imputed there. Use the {self.family.canonical_link} link or a mean function "
                "that stays in range, or leave those rows out with where=."
            )
        return mean


class BinomialLaw(_FamilyLaw):
    family_type = Binomial
    assumptions: frozenset[Assumption] = frozenset()

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        mean = self._in_range(pairs.fitted)
        line = (
            _mean_itself(mean) if isinstance(h, Response) else _line(TwoPoints(h, 0.0, 1.0), mean)
        )
        return conditional_sums(line, h.width, pairs, weightings)

    def support(self, mean: Floats, most: float) -> Floats:
        return np.array([0.0, 1.0])


class PoissonLaw(_FamilyLaw):
    family_type = Poisson
    assumptions: frozenset[Assumption] = frozenset(["Poisson dispersion"])

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        mean = self._in_range(pairs.fitted)
        if isinstance(h, Response):
            return conditional_sums(_mean_itself(mean), 1, pairs, weightings)
        if isinstance(h, AtMost):
            return conditional_sums(_share_of_counts(h, mean), h.width, pairs, weightings)
        found = poisson_row_sums(h, mean, h.exact)
        sums = conditional_sums(
            lambda rows: (found.chi[rows], found.slope[rows]), h.width, pairs, weightings
        )
        variances = (
            group_totals(each.rows**2, found.error**2, pairs.groups, pairs.n_groups)
            for each in weightings
        )
        return [replace(s, error=np.sqrt(v)) for s, v in zip(sums, variances, strict=True)]

    def support(self, mean: Floats, most: float) -> Floats:
        lowest, highest = count_window(self._in_range(mean))
        if highest.max() - lowest.min() < most:
            return np.arange(lowest.min(), highest.max() + 1)
        # Half lie where the mass is, and half are spread evenly, for the tails and the gaps.
        levels = np.linspace(0, 1, int(most) // 2)
        scatter = np.sqrt(mean)[:, None] * np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
        dense = np.quantile(np.maximum(mean[:, None] + scatter, 0.0), levels)
        even = np.linspace(np.sqrt(lowest.min()), np.sqrt(highest.max()), len(levels)) ** 2
        return np.unique(np.round(np.concatenate([dense, even])))


def _mean_itself(mean: Floats) -> Conditional:
    return lambda rows: (mean[rows, None], np.ones_like(mean[rows, None]))


def _line(h: TwoPoints, mean: Floats) -> Conditional:
    positions = np.arange(len(mean))
    return lambda rows: h.line(positions[rows], mean[rows])


def _share_of_counts(h: AtMost, mean: Floats) -> Conditional:
    """The Poisson distribution function, which is costly, computed once for each distinct mean."""
    runs = SortedRows.of(mean, h.groups, len(h.thresholds)).runs
    if len(runs) * h.width > _MOST_TABULATED:
        return lambda rows: poisson_at_most(h.thresholds_of(rows), mean[rows])
    distinct = runs.firsts(runs.order)
    below, slope = poisson_at_most(h.thresholds_of(distinct), mean[distinct])
    return lambda rows: (below[runs.labels[rows]], slope[runs.labels[rows]])
