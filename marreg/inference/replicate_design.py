"""A survey whose design is known through R sets of replicate weights.

With t_r the estimate under set r, and t the mean of those or, for `mse`, the estimate itself,
the covariance is sum_r c_r (t_r - t) (t_r - t)'. Where the weights hold a finite-population
correction, the part of `imputation_error` that it removes is added.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints
from marreg.exceptions import DataWarning, InferenceWarning, UnavailableError
from marreg.inference.imputation_error import ImputationError
from marreg.inference.influence import Estimate, View, blocks
from marreg.inference.sampling_design import Resample
from marreg.inference.stratified_design import few_degrees_notes
from marreg.inference.sums_of_squares import AboutZero

GIVEN_SCALE = "given scale"  # in the place of a method
# Stands for a factor of 0. Every replicate then has the same rows, groups and levels.
NEGLIGIBLE = 1e-12
_RANK_TOLERANCE = 1e-4  # on squared lengths; weights that a file has rounded must not gain rank
# A change of weight counts if it is this share of the row's largest. The jackknife's changes have
# the shares 1, 1/2, 1/3, ..., and this lies between them.
_MARKED = 0.4
_OUT_OF_SCALE = 4 / 3  # on standard errors; Fay's usual 0.3, taken for BRR, gives 1 / 0.7
_ROUNDING = 0.01  # of the factors, where a file has rounded its weights

_UNKNOWN_FRACTIONS = (
    "A finite-population correction within the weights also shrinks the error of imputing, so that "
    "standard errors are too small. For such a design, give 'strata', 'psu' and 'fpc' instead."
)
_WERE_FACTORS = Note(
    "The replicate weights average 1 on every row, whatever its main weight, so they were taken "
    "for factors and multiplied by sample_weights. Pass those products to avoid this warning.",
    DataWarning,
)


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    factors: Floats  # the replicate weights over the survey weights, (R, n), of any sign
    scales: Floats  # c_r, (R,)
    mse: bool
    method: str
    observed: Bools
    were_factors: bool = False  # whether they were given as such, and not as whole weights
    unit = "PSUs"
    plain_factor = None
    strata = None
    fixed_shares = 0.0

    def __len__(self) -> int:
        return len(self.scales)

    def factors_of(self, replicate: int) -> Floats:
        factors = self.factors[replicate]
        return np.where(factors == 0, NEGLIGIBLE, factors)

    @cached_property
    def clusters(self) -> Ints | None:
        """Each row's PSU, inferred from which rows' weights rise and fall together."""
        keys = np.random.default_rng(0).integers(2**40, size=len(self)).astype(float)
        patterns = np.empty(len(self.observed))
        for block in blocks(len(patterns), len(self)):
            changes = self.factors[:, block] - 1
            marked = _MARKED * np.abs(changes).max(axis=0)
            patterns[block] = keys @ (np.sign(changes) * (np.abs(changes) > marked))
        unchanged = np.flatnonzero(patterns == 0)
        patterns[unchanged] = unchanged + 0.5
        found, codes = np.unique(patterns, return_inverse=True)
        return None if len(found) == len(codes) else codes

    @property
    def notes(self) -> list[Note]:
        notes = few_degrees_notes(self._degrees) + self._scale_notes
        return [_WERE_FACTORS, *notes] if self.were_factors else notes

    @property
    def facts(self) -> list[tuple[str, str]]:
        design_df = max(self._rank, 1)
        facts = [
            ("Replicate Weights", f"{len(self):,} ({self.method})"),
            ("Design Df", f"{design_df:,}"),
        ]
        if self._degrees != design_df:
            facts.append(("Df with Responses", f"{self._degrees:,}"))
        return facts

    @property
    def signature(self) -> list[object]:
        return [self.factors, self.scales, self.mse]

    def degrees_of_freedom(self, df_resid: float) -> float:
        return self._degrees

    def bessel(self, units: Ints) -> Floats:
        return np.ones(len(units))

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        changes = estimate.replicates
        if changes is None:
            changes = self.linearised(estimate, view)
        centre = 0.0 if self.mse else changes[self.scales > 0].mean(axis=0)
        yield np.sqrt(self.scales)[:, None] * (changes - centre)
        if self.imputation_error is not None:
            yield from self.imputation_error.roots(estimate)

    def linearised(self, estimate: Estimate, view: View = "raw") -> Floats:
        """t_r less the estimate, (R, q), to first order in the weights."""
        changes = np.zeros((len(self), len(estimate.value)))
        for block in blocks(estimate.nobs, len(estimate.value) + len(self)):
            changes += (self.factors[:, block] - 1) @ estimate.influence.rows(block, view)
        return changes / estimate.nobs

    def resample(self, rng: np.random.Generator) -> Resample:
        raise UnavailableError(
            "The bootstrap resamples PSUs within strata, which replicate weights do not name. "
            'The standard errors already come from refitting; to bootstrap, fit with "strata" and '
            '"psu" in cov_kwds.'
        )

    @cached_property
    def imputation_error(self) -> ImputationError | None:
        """The imputation error; None unless the weights show a finite-population correction."""
        fractions, clusters = self._fractions, self.clusters
        if not fractions.any():
            return None
        return ImputationError(fractions, self.observed, clusters, AboutZero(clusters, fractions))

    def degrees_in(self, rows: Ints) -> int:
        """The rank of these rows' replicate weights, less 1."""
        units = rows if self.clusters is None else np.unique(self.clusters[rows])
        most = min(len(units), len(self)) - 1
        if most < 2:
            return most
        # A few units often show the full rank, at a cost that does not grow with the rows.
        if (step := len(units) // (2 * len(self))) > 1 and self._rank_of(units[::step]) >= most:
            return most
        return min(self._rank_of(units), most)

    def _rank_of(self, units: Ints) -> int:
        """The rank of these units' changes of weight, from the smaller cross-product matrix."""
        changes = self._unit_factors[:, units] - 1
        gram = changes @ changes.T if len(units) > len(self) else changes.T @ changes
        tolerance = _RANK_TOLERANCE * gram.diagonal().max()
        return int(lapack.dpstrf(gram.T, tol=tolerance, overwrite_a=True)[2])

    @cached_property
    def _unit_factors(self) -> Floats:
        """Each PSU's mean factors, (R, PSUs).

        In the rank, a small PSU counts as much as a large one.
        """
        if (clusters := self.clusters) is None:
            return self.factors
        return np.array([np.bincount(clusters, f) for f in self.factors]) / np.bincount(clusters)

    @cached_property
    def _spread(self) -> Floats:
        """Each row's sum_r c_r (factor_r - 1)^2. Under every method it is about 1 - f."""
        spread = np.zeros(len(self.observed))
        for block in blocks(len(spread), len(self)):
            spread[block] = self.scales @ (self.factors[:, block] - 1) ** 2
        return spread

    @cached_property
    def _is_certain(self) -> Bools:
        """The rows that were sampled with certainty, whose weights hardly vary."""
        return self._spread < min(self._spread.mean(), 1) / 100

    @cached_property
    def _scale_shows_fractions(self) -> bool:
        """Whether only the scale can hold an fpc, as when replicates drop or double each row."""
        if self.method != GIVEN_SCALE:
            return False
        reach = np.maximum(1 - self.factors.min(axis=0), self.factors.max(axis=0) - 1)
        return bool(np.all((reach > 1 - _ROUNDING) | self._is_certain | (self._spread < _ROUNDING)))

    @cached_property
    def _fractions(self) -> Floats:
        """Each row's sampling fraction f, as far as the weights show it."""
        if not self._scale_shows_fractions:
            return self._is_certain.astype(float)
        # No fraction is negative, so a spread above 1 tells how far chance moves the others.
        shortfall = 1 - self._spread
        is_clear = shortfall > max(-2 * shortfall.min(), _ROUNDING)
        return np.where(is_clear | self._is_certain, shortfall, 0.0)

    @cached_property
    def _scale_notes(self) -> list[Note]:
        ratio, doubts = np.sqrt(np.median(self._spread[~self._is_certain])), []
        is_small, imputes = ratio < 1 / _OUT_OF_SCALE, not self.observed.all()
        if self.method != GIVEN_SCALE and (is_small or ratio > _OUT_OF_SCALE):
            doubts.append(
                f"The replicate weights vary {ratio:.2g} times as much as {self.method!r} implies, "
                "so standard errors may be off by that factor, unless it is a finite-population "
                "correction. Check 'method' and 'rho' against the survey's documentation."
            )
        if imputes and is_small and not self._scale_shows_fractions:
            doubts = doubts or [
                "The replicate weights vary too little for sampling with replacement."
            ]
            doubts.append(_UNKNOWN_FRACTIONS)
        if doubts:
            return [Note(" ".join(doubts), InferenceWarning)]
        text = (
            f"The replicate weights imply sampling fractions of up to {self._fractions.max():.2g}. "
            "That correction is applied to sampling alone, and not to the error of imputing."
        )
        return [Note(text)] if imputes and self._fractions.any() else []

    @cached_property
    def _rank(self) -> int:
        return self.degrees_in(np.arange(len(self.observed)))

    @cached_property
    def _degrees(self) -> int:
        """The degrees of freedom of the PSUs with a response."""
        clusters, rows = self.clusters, np.flatnonzero(self.observed)
        are_all = (
            self.observed.all() if clusters is None else np.isin(clusters, clusters[rows]).all()
        )
        return max(self._rank if are_all else self.degrees_in(rows), 1)
