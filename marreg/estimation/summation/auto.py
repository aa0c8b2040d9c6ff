"""The choice of a route through the double sum."""

from collections.abc import Sequence
from typing import Literal

from marreg.estimation.summation.exact import exact_sums
from marreg.estimation.summation.terms import DoubleSum, Integrand, Pairs, SharedWeights, Weighting


def double_sums(
    h: Integrand,
    pairs: Pairs,
    weightings: Sequence[Weighting],
    algorithm: Literal["auto", "exact"],
) -> list[DoubleSum]:
    """The sums for each weighting, from one set of evaluations of h."""
    if not weightings:
        return []
    return exact_sums(h, pairs, SharedWeights.of(weightings))
