"""What every route through the double sum is given, and what it returns.

There are n rows i, m complete cases j, G groups, k components of h and p parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from marreg._typing import Floats, Ints, Rows


class Integrand(Protocol):
    """h(X_i, y), with k components."""

    @property
    def width(self) -> int:
        """k."""

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        """Fix b rows, repeats allowed; the result maps y, (b,), to h, (b, k).

        Selecting rows can be dear, so call the result many times. It may overwrite y or return
        a view of it, may return NaN or infinity, and never warns.
        """


class NotFiniteError(ValueError):
    """h is NaN or infinite at imputed responses."""

    def __init__(self, share: float) -> None:
        super().__init__(share)
        self.share = share


@dataclass(frozen=True)
class Pairs:
    """The imputed responses y_ij = (fitted_i - case_fitted_j) + case_response_j = r_i + e_j.

    In that order of operations, y_ij is exactly Y_j wherever rows i and j share a fitted value,
    which decides on which side of a threshold heaped responses fall.
    """

    fitted: Floats  # (n,)
    gradient: Floats  # (n, p)
    groups: Ints | None  # (n,), from 0 to G - 1; None for a single group
    n_groups: int
    case_response: Floats  # (m,)
    case_fitted: Floats  # (m,)
    case_gradient: Floats  # (m, p)
    theta_known: bool = False  # makes standard errors smaller, and with them the error allowed

    @cached_property
    def residuals(self) -> Floats:
        return self.case_response - self.case_fitted


@dataclass(frozen=True)
class Weighting:
    """One estimator's weights. Estimators that share an array share the object."""

    rows: Floats  # A_i, (n,), of either sign; of the order of 1 / (size of the row's group)
    cases: Floats  # W_j, (m,), positive, summing to 1


@dataclass(frozen=True)
class SharedWeights:
    """The distinct arrays among several weightings, so that each is summed over only once."""

    rows: list[Floats]  # U arrays, (n,)
    cases: list[Floats]  # V arrays, (m,)
    uses: list[tuple[int, int]]  # for each weighting, its places in `rows` and `cases`

    @classmethod
    def of(cls, weightings: Sequence[Weighting]) -> "SharedWeights":
        rows = {id(each.rows): each.rows for each in weightings}
        cases = {id(each.cases): each.cases for each in weightings}
        uses = [
            (list(rows).index(id(each.rows)), list(cases).index(id(each.cases)))
            for each in weightings
        ]
        return cls(list(rows.values()), list(cases.values()), uses)


@dataclass(frozen=True)
class DoubleSum:
    """The sums for one weighting, with chi_i = sum_j W_j h_ij and hbar_g(e_j) = sum_i A_i h_ij.

    Sums over i run over group g. `chi` and `hbar` feed influence values, a block at a time.
    """

    total: Floats  # sum_i A_i chi_i, (G, k)
    chi: Callable[[Rows], Floats]  # rows -> (b, k)
    hbar: Callable[[Rows], Floats]  # complete cases -> (b, G, k)
    gradient: Floats  # sum_i A_i chi'_i J_i - sum_j W_j hbar'_g(e_j) J_j, (G, k, p)
    error: Floats  # estimated error of `total`, (G, k); 0 for an exact sum
    converged: bool = True  # False if refinement ended with an error that is not negligible


@dataclass(frozen=True)
class Stored:
    """A `chi` or `hbar` that is held in full. What it returns is the caller's to overwrite."""

    values: Floats

    def __call__(self, rows: Rows) -> Floats:
        return self.values[rows].copy()


def difference_step(residuals: Floats) -> float:
    """The half-width of a difference in y that sees across the jumps of h."""
    m = len(residuals)
    ranks = [round(0.1 * (m - 1)), round(0.9 * (m - 1))]
    lower, upper = np.partition(residuals, ranks)[ranks]
    deviation = float(residuals.std())
    robust = float(upper - lower) / 2.563  # the deviation, for normal errors
    heaped = robust < 1e-9 * deviation  # most residuals are equal, up to rounding
    return (deviation if heaped else min(deviation, robust)) * m ** (-1 / 3)
