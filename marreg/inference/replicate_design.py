"""A survey whose design is known through R sets of replicate weights.

With t_r the estimate under set r, and t the mean of those or, for `mse`, the estimate itself,
the covariance is sum_r c_r (t_r - t) (t_r - t)'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints
from marreg.exceptions import InferenceWarning, UnavailableError
from marreg.inference.influence import Estimate, View, blocks
from marreg.inference.sampling_design import Resample, count_distinct
from marreg.inference.stratified_design import few_degrees_notes

GIVEN_SCALE = "given scale"  # in the place of a method
# Stands for a factor of 0. Every replicate then has the same rows, groups and levels.
NEGLIGIBLE = 1e-12
_RANK_TOLERANCE = 1e-4  # on eigenvalues; weights that a file has rounded must not gain rank
# A change of weight counts if it is this share of the row's largest. The jackknife's changes have
# the shares 1, 1/2, 1/3, ..., and this lies between them.
_MARKED = 0.4
_OUT_OF_SCALE = 4 / 3  # on standard errors; Fay's usual 0.3, taken for BRR, gives 1 / 0.7


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    factors: Floats  # the replicate weights over the survey weights, (R, n), of any sign
    scales: Floats  # c_r, (R,)
    mse: bool
    method: str
    observed: Bools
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
        """Rows whose weights rise and fall together, as those of one PSU do."""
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
        return few_degrees_notes(self._degrees) + self._scale_notes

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
    def _scale_notes(self) -> list[Note]:
        """Under every method, a row's sum_r c_r (factor_r - 1)^2 is about 1."""
        spread = np.zeros(len(self.observed))
        for block in blocks(len(spread), len(self)):
            spread[block] = self.scales @ (self.factors[:, block] - 1) ** 2
        ratio = np.sqrt(np.median(spread[spread >= spread.mean() / 100]))  # not certainty units
        text = (
            f"The replicate weights vary {ratio:.2g} times as much as {self.method!r} implies, so "
            "standard errors may be off by that factor, unless it is a finite-population "
            "correction. Check 'method' and 'rho' against the survey's documentation."
        )
        # A scale of the user's may hold a finite-population correction.
        is_off = self.method != GIVEN_SCALE and not 1 / _OUT_OF_SCALE < ratio < _OUT_OF_SCALE
        return [Note(text, InferenceWarning)] if is_off else []

    @cached_property
    def _rank(self) -> int:
        """Of the changes of weight, and below R: as a rule, the weights' own rank less 1."""
        gram = np.zeros((len(self), len(self)))
        for block in blocks(len(self.observed), len(self)):
            changes = self.factors[:, block] - 1
            gram += changes @ changes.T
        roots = np.linalg.eigvalsh(gram)
        return min(int(np.count_nonzero(roots > _RANK_TOLERANCE * roots[-1])), len(self) - 1)

    @cached_property
    def _degrees(self) -> int:
        clusters, observed = self.clusters, self.observed
        units = int(observed.sum()) if clusters is None else count_distinct(clusters[observed])
        return max(min(self._rank, units - 1), 1)
