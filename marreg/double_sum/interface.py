"""What every route through the double sum is given, and what it returns.

There are n rows i, m complete cases j, G groups, k components of h and p parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from marreg._messages import percentage
from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.spread import Spread


class Integrand(Protocol):
    """h(X_i, y), with k components."""

    @property
    def width(self) -> int:
        """k, the number of components."""

    @property
    def on(self) -> Callable[[Rows], Callable[[Floats], Floats]]:
        """Fix b rows, repeats allowed; the result maps y, (b,), to h, (b, k).

        Selecting rows can be costly, so call the result many times. It may overwrite y or return a
        view of it, and may return NaN or infinity. Callers silence NumPy's warnings.
        """


class NotFiniteError(ValueError):
    """h is NaN or infinite at imputed responses."""

    def __init__(self, share: float) -> None:
        super().__init__(share)
        self.share = share

    def __str__(self) -> str:
        return (
            f"h is NaN or infinite at {percentage(self.share)} of the imputed responses, which "
            "are fitted values plus residuals and can leave the range of the data. If h needs "
            "y > 0, model log y instead: np.log(y) ~ ..."
        )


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
    residuals: Floats  # (m,)
    theta_known: bool = False  # makes standard errors smaller, and with them the error allowed
    # Behind a link: the rows' linear predictor and its gradient. A mean that has rounded to the end
    # of its range no longer tells them.
    predictor: Callable[[], tuple[Floats, Floats]] | None = None
    # Under a location-scale law, which `location_scale_sums` and `ScaledPairs` sum over.
    spread: Spread | None = None
    case_spread: Spread | None = None

    @property
    def spreads(self) -> tuple[Spread, Spread]:
        """The spreads of the rows, and of the complete cases."""
        assert self.spread is not None and self.case_spread is not None
        return self.spread, self.case_spread

    @cached_property
    def errors(self) -> Floats:
        """The standardised residuals."""
        return self.residuals / self.spreads[1].values


@dataclass(frozen=True)
class Weighting:
    """One estimator's weights."""

    rows: Floats  # A_i, (n,), of either sign; of the order of 1 / (size of the row's group)
    cases: Floats  # W_j, (m,), positive, summing to 1


@dataclass(frozen=True)
class SharedWeights:
    """The distinct arrays among several weightings, so that each is summed over only once."""

    rows: list[Floats]  # U arrays, (n,)
    cases: list[Floats]  # V arrays, (m,)
    uses: list[tuple[int, int]]  # for each weighting, its places in `rows` and `cases`


@dataclass(frozen=True)
class DoubleSum:
    """The sums for one weighting, with chi_i = sum_j W_j h_ij and hbar_g(e_j) = sum_i A_i h_ij.

    Sums over i run over group g. `chi` and `hbar` feed influence values, a block at a time; what
    they return is not to be written to.
    """

    total: Floats  # sum_i A_i chi_i, (G, k)
    chi: Callable[[Rows], Floats]  # rows -> (b, k)
    hbar: Callable[[Rows], Floats]  # complete cases -> (b, G, k)
    gradient: Floats  # sum_i A_i chi'_i J_i - sum_j W_j hbar'_g(e_j) J_j, (G, k, p)
    error: Floats  # estimated error of `total`, (G, k); 0 for an exact sum
    converged: bool = True  # False if refinement ended with an error that is not negligible
    hbar_slope: Floats | None = None  # (G, k), where hbar is a straight line in e
