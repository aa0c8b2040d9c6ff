"""The laws of a response that takes two values, or counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats
from marreg.double_sum.discrete_sums import Conditional, TwoPoints, conditional_sums
from marreg.double_sum.distribution.sorted_sides import SortedRows
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.poisson_sums import count_window, poisson_at_most, poisson_row_sums
from marreg.double_sum.summands import AtMost, General, Response, Summand
from marreg.fitting.families import Binomial, Family
from marreg.fitting.response_law import ResidualLaw
from marreg.inference.influence import group_totals

_MOST_TABULATED = 2**20


def two_values(responses: Floats) -> tuple[float, float] | None:
    """The lower and the higher, if there are just two. Among three responses that is chance."""
    if len(responses) < 4 or len(set(responses[:50].tolist())) > 2:
        return None
    values = np.unique(responses).tolist()
    return (values[0], values[1]) if len(values) == 2 else None


@dataclass(frozen=True)
class TwoValuedLaw(ResidualLaw):
    """Least squares on a response with two values: Y takes them with the mean r_i + e.

    This is the linear probability model. Its probabilities are not cut off at 0 and 1, which
    would bias the mean.
    """

    values: tuple[float, float] = (0.0, 1.0)
    is_discrete = True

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
class FamilyLaw:
    """Y is binomial or Poisson with the mean r(theta, X). The residuals play no part."""

    family: Family
    masses: Floats
    notes: list[Note] = field(default_factory=list)
    centring = None
    is_discrete = True
    shifts_responses = False

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        mean = self._in_range(pairs.fitted)
        if isinstance(h, Response):
            return conditional_sums(_mean_itself(mean), 1, pairs, weightings)
        if isinstance(self.family, Binomial):
            return conditional_sums(_line(TwoPoints(h, 0.0, 1.0), mean), h.width, pairs, weightings)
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

    def shifted(self, pairs: Pairs, shift: Floats | float) -> Pairs:
        """On the link's scale: under the logit, exp(shift) is an odds ratio."""
        link = self.family.link
        index = link.index(self._in_range(pairs.fitted))
        moves = (np.asarray(shift) != 0) & (link.slope(index) != 0)
        with np.errstate(all="ignore"):
            stretch = np.where(moves, link.slope(index + shift) / link.slope(index), 1.0)
        mean = np.where(moves, link.mean(index + shift), pairs.fitted)
        if not self.family.allows(mean).all():
            raise ValueError(
                f"After a shift on the {link.name} scale, the mean of some rows is no longer "
                f"{self.family.range_text}. Use smaller deltas."
            )
        return replace(pairs, fitted=mean, gradient=stretch[:, None] * pairs.gradient)

    def between_values(self, h: Summand) -> Summand:
        return h

    def support(self, mean: Floats, most: float) -> Floats:
        if isinstance(self.family, Binomial):
            return np.array([0.0, 1.0])
        lowest, highest = count_window(self._in_range(mean))
        if highest.max() - lowest.min() < most:
            return np.arange(lowest.min(), highest.max() + 1)
        # Half lie where the mass is, and half are spread evenly, for the tails and the gaps.
        levels = np.linspace(0, 1, int(most) // 2)
        scatter = np.sqrt(mean)[:, None] * np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
        dense = np.quantile(np.maximum(mean[:, None] + scatter, 0.0), levels)
        even = np.linspace(np.sqrt(lowest.min()), np.sqrt(highest.max()), len(levels)) ** 2
        return np.unique(np.round(np.concatenate([dense, even])))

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


def _mean_itself(mean: Floats) -> Conditional:
    return lambda rows: (mean[rows, None], np.ones_like(mean[rows, None]))


def _line(h: TwoPoints, mean: Floats) -> Conditional:
    positions = np.arange(len(mean))
    return lambda rows: h.line(positions[rows], mean[rows])


def _share_of_counts(h: AtMost, mean: Floats) -> Conditional:
    """Poisson's distribution function is dear, and rows with discrete covariates share it."""
    runs = SortedRows.of(mean, h.groups, len(h.thresholds)).runs
    if len(runs) * h.width > _MOST_TABULATED:
        return lambda rows: poisson_at_most(h.thresholds_of(rows), mean[rows])
    distinct = runs.firsts(runs.order)
    below, slope = poisson_at_most(h.thresholds_of(distinct), mean[distinct])
    return lambda rows: (below[runs.labels[rows]], slope[runs.labels[rows]])
