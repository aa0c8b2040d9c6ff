"""The law of Y given X, from which responses are imputed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats
from marreg.double_sum.choose_route import choose_route, shared_weights
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.interpolation_grid import grid_sums
from marreg.double_sum.linear import linear_sums
from marreg.double_sum.summands import AtMost, Response, Summand
from marreg.exceptions import FallbackWarning
from marreg.fitting.empirical_likelihood import centring_weights

_PERFECT = Note("The fit is perfect: every residual is zero.")
_ONE_SIGN = Note(
    "The residuals all have one sign, so no weights can centre them and the weighted "
    "estimators equal the unweighted ones. Add an intercept, or check the parameters.",
    FallbackWarning,
)


class ResponseLaw(Protocol):
    @property
    def is_discrete(self) -> bool:
        """Whether Y keeps to a set of values, so that its errors must depend on X."""

    @property
    def shifts_responses(self) -> bool:
        """Whether a sensitivity analysis moves Y itself, rather than the index of its mean."""

    @property
    def centring(self) -> Floats | None:
        """The empirical-likelihood weights w_j of the complete cases, where there are any."""

    @property
    def masses(self) -> Floats:
        """The complete cases' probabilities, with those weights."""

    @property
    def notes(self) -> list[Note]: ...

    def sums(self, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]) -> list[DoubleSum]:
        """chi_i = E[h(X_i, Y) | X_i] under this law, and its sums over the rows."""

    def shifted(self, pairs: Pairs, shift: Floats | float) -> Pairs:
        """The rows of a sensitivity analysis, whose responses lie `shift` higher."""

    def between_values(self, h: Summand) -> Summand:
        """h for shifted responses, which need not be values that Y can take."""

    def support(self, mean: Floats, most: float) -> Floats:
        """The values of a discrete Y with these means, in order: all, or `most` whole numbers."""


@dataclass(frozen=True)
class ResidualLaw:
    """Y = r(theta, X) + e, where e takes the residual e_j with probability w_j / m."""

    centring: Floats | None
    masses: Floats
    notes: list[Note]
    is_discrete = False
    shifts_responses = True

    @classmethod
    def of(cls, residuals: Floats, weights: Floats | None, *, is_perfect: bool) -> Self:
        """`weights` are the cases' survey weights, of mean 1."""
        centring = None if is_perfect else centring_weights(residuals, weights)
        masses = np.ones(len(residuals)) if centring is None else centring
        masses = masses if weights is None else masses * weights
        notes = [_PERFECT if is_perfect else _ONE_SIGN] if centring is None else []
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

    def shifted(self, pairs: Pairs, shift: Floats | float) -> Pairs:
        return replace(pairs, fitted=pairs.fitted + shift)

    def between_values(self, h: Summand) -> Summand:
        return h

    def support(self, mean: Floats, most: float) -> Floats:
        return np.empty(0)
