"""What the estimators, checks and reports ask of the law of Y given X."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.double_sum.distribution.atoms import Atoms
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.summands import Summand
from marreg.inference.checks.error_independence import ExaminedCases
from marreg.inference.influence import LinearTerm, Term

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit

# What a law assumes beyond the mean function. Each has its checks, cautions and plots.
Assumption: TypeAlias = Literal[
    "additive errors", "independent errors", "modelled spread", "Poisson dispersion"
]


@dataclass(frozen=True)
class LawTerms:
    """What estimating the law adds to the influence values of a double sum."""

    terms: list[Term | LinearTerm]  # from everything but theta
    gradient: Floats  # of the estimate in theta, (G, k, p)
    is_apart_from_theta: bool = True  # whether the model makes `terms` uncorrelated with theta


@dataclass(frozen=True)
class Imputation:
    """The parts of one estimator's distribution of Y, in each of G groups."""

    pairs: SortedPairs
    weighting: Weighting | None  # of the imputed responses; None if there are none
    observed: Callable[[], Atoms]  # the responses that it keeps, as they were observed
    shifted: Atoms | None  # the same, with any shift of a sensitivity analysis
    means: Callable[[], Iterable[Floats]]  # each group's fitted means, shifted or not
    cdf: Callable[[Floats], Floats]  # the estimator's own, at (G, k) points


class ResponseLaw(Protocol):
    """The distribution of Y given X.

    A method's `fit` is always the one that this law belongs to.
    """

    @property
    def assumptions(self) -> frozenset[Assumption]: ...

    @property
    def has_density(self) -> bool:
        """Whether a share below a threshold moves smoothly with that threshold."""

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

    def terms(self, fit: "Fit", sums: DoubleSum, masses: Floats, *, centred: bool) -> LawTerms:
        """What estimating the law adds to the influence values of `sums`.

        Those gave the complete cases these `masses`, which may be `centred`.
        """

    def mixture(self, imputation: Imputation) -> Mixture:
        """The distribution of Y, for its quantiles and its Gini coefficient."""

    def shifted(self, pairs: Pairs, shift: Floats | float) -> Pairs:
        """The rows of a sensitivity analysis, whose responses lie `shift` higher."""

    def between_values(self, h: Summand) -> Summand:
        """h for shifted responses, which need not be values that Y can take."""

    def trial_responses(self, fit: "Fit", rows: Ints, cases: Ints) -> Floats:
        """A response on which h can be tried, for each pair of a row and a complete case."""

    def share_below_zero(self, fit: "Fit") -> float:
        """About how many of the imputed responses are negative."""

    def working_cases(
        self, cases: ExaminedCases, precision: Floats | None
    ) -> tuple[ExaminedCases, Floats | None]:
        """The cases and their precisions, on the scale on which the mean function is tested."""
