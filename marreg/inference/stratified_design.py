"""A stratified sample of primary sampling units (PSUs), whose variance is found by linearisation.

Stratum h has n_h PSUs, a fraction f_h of those in its population. With z_hi the sum of psi / n
over the rows of PSU i, and zbar_h their mean in the stratum, the covariance is

    sum_h (1 - f_h) n_h / (n_h - 1) sum_i (z_hi - zbar_h) (z_hi - zbar_h)'.

A PSU whose rows were all left out of the model stays in that sum, with z_hi = 0. The factor
1 - f_h applies to sampling alone, so the part of `imputation_error` that it removes is added.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from marreg._notes import Note
from marreg._sorting import order_of_codes
from marreg._typing import Bools, Floats, Ints
from marreg.exceptions import InferenceWarning
from marreg.inference.imputation_error import ImputationError
from marreg.inference.influence import Estimate, View
from marreg.inference.sampling_design import Resample, count_distinct
from marreg.inference.sums_of_squares import WithinStrata

Lonely: TypeAlias = Literal["raise", "center", "certainty"]

_FEW_DEGREES = 8  # below which the National Center for Health Statistics has estimates reviewed
_SAMPLING_ALONE = Note(
    "The finite-population correction applies to the sampling error, and not to the error from "
    "imputing the missing responses."
)


def few_degrees_notes(df: float) -> list[Note]:
    text = (
        f"The PSUs with a response leave only {df:.0f} degree{'' if df == 1 else 's'} of freedom. "
        f"With fewer than {_FEW_DEGREES}, standard errors and intervals are unreliable."
    )
    return [Note(text, InferenceWarning)] if df < _FEW_DEGREES else []


@dataclass(frozen=True, eq=False)
class StratifiedUnits:
    psu: Ints  # each row's, (n,), among all P of the design
    stratum: Ints  # each PSU's, (P,), in increasing order
    fraction: Floats  # f_h, (H,)
    lonely: Lonely  # what a stratum with one PSU adds: its distance from the grand mean, or nothing
    observed: Bools
    copies: Floats  # how often each PSU counts, (P,): once, except in a resample
    per_copy: Floats  # turns a PSU's sum into z_hi, (P,): likewise 1
    is_resample: bool = False
    unit = "PSUs"
    plain_factor = None
    fixed_shares = 0.0

    @cached_property
    def clusters(self) -> Ints | None:
        present, codes = np.unique(self.psu, return_inverse=True)
        return None if len(present) == len(self.psu) else codes

    @cached_property
    def strata(self) -> Ints:
        return self.stratum[self.psu]

    @property
    def notes(self) -> list[Note]:
        notes, count = few_degrees_notes(self._degrees), int(self._is_lonely.sum())
        rule = "centred at the mean of all PSUs" if self.lonely == "center" else "adds no variance"
        if count:
            notes.append(Note(f"Strata with a single PSU: {count:,}; each is {rule}."))
        if self.fraction.any() and not self.observed.all():
            notes.append(_SAMPLING_ALONE)
        return notes

    @property
    def facts(self) -> list[tuple[str, str]]:
        design_df = len(self.stratum) - len(self.fraction)
        facts = [
            ("No. Strata", f"{len(self.fraction):,}"),
            ("No. PSUs", f"{len(self.stratum):,}"),
            ("Design Df", f"{design_df:,}"),
        ]
        if self._degrees != design_df:
            facts.append(("Df with Responses", f"{self._degrees:,}"))
        facts.append(("Finite Population", "corrected" if self.fraction.any() else "not corrected"))
        return facts

    @property
    def signature(self) -> list[object]:
        return [self.psu, self.stratum, self.fraction, self._factor]

    def degrees_of_freedom(self, df_resid: float) -> float:
        return self._degrees

    def bessel(self, units: Ints) -> Floats:
        return np.ones(len(units))

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        yield from self._of_sampling.roots(estimate, view)
        if self.imputation_error is not None:
            yield from self.imputation_error.roots(estimate)

    def factored_variances(self, estimate: Estimate, view: View) -> Floats | None:
        """The diagonal, in a time that hardly grows with the groups; None if it is not factored."""
        parts = [(self._of_sampling, view), *(e.parts if (e := self.imputation_error) else ())]
        total = np.zeros(len(estimate.value))
        for squares, each in parts:
            if (factored := estimate.influence.factored(each)) is None:
                return None
            total += squares.diagonal(factored) / estimate.nobs**2
        return total

    @cached_property
    def imputation_error(self) -> ImputationError | None:
        """The imputation error.

        It is None without an fpc, and in a resample, which takes the sample's.
        """
        fraction = np.where(self._is_lonely & (self.lonely == "certainty"), 1.0, self.fraction)
        if self.is_resample or not fraction.any():
            return None
        factors = fraction * self._sizes / np.maximum(self._sizes - 1, 1)
        of_model = replace(self._of_sampling, factors=factors)
        return ImputationError(fraction[self.strata], self.observed, self.clusters, of_model)

    def expansion(self, weights: Floats | None) -> float:
        """The factor that makes the weights add up to the population that the fractions imply.

        It is 1 for weights that may be whole already. Where PSUs differ in size, those need only
        come near that population, unless some are too small to be the inverse of a chance.
        """
        if not self.fraction.all():
            return 1.0
        factor = float(np.mean(1 / self.fraction[self.strata]))
        if weights is None:
            return factor
        factor /= weights.mean()
        may_be_whole = self.clusters is not None and weights.min() > 1 and factor < 2
        return 1.0 if may_be_whole else max(factor, 1.0)

    def resample(self, rng: np.random.Generator) -> Resample:
        """A Rao-Wu resample of n_h - 1 PSUs of each stratum. One drawn c times has the factor

            1 - sqrt(1 - f_h) + sqrt(1 - f_h) c n_h / (n_h - 1).

        Of two PSUs it draws one, which shows no variance. The resample's standard error is then
        the sample's, with the noise that its degrees of freedom imply.
        """
        sizes, stratum = self._sizes.astype(np.intp), self.stratum
        slots = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 1))
        drawn = (np.cumsum(sizes) - sizes)[slots] + rng.integers(sizes[slots])
        copies = np.bincount(order_of_codes(stratum)[drawn], minlength=len(stratum))
        growth, root = (sizes / np.maximum(sizes - 1, 1))[stratum], np.sqrt(1 - self.fraction)
        factors = 1 + root[stratum] * (copies * growth - 1)
        if self.lonely == "center":
            alone = self._is_lonely[stratum]
            moves = root[stratum[alone]] * rng.choice([-1, 1], alone.sum())
            factors[alone] += moves
            # The PSUs keep their number, so that a lonely one counts by its distance from the mean.
            factors /= 1 + moves.sum() / len(stratum)
        rows = np.flatnonzero(factors[self.psu] > 0)
        design = replace(
            self,
            psu=self.psu[rows],
            observed=self.observed[rows],
            copies=copies.astype(float),
            per_copy=growth / np.where(factors > 0, factors, 1.0),
            is_resample=True,
        )
        ratio = None
        if ((sizes < 3) & (self._factor > 0)).any():
            ratio = float(np.sqrt(rng.chisquare(self._degrees) / self._degrees))
        return Resample(rows, design, factors[design.psu], ratio)

    @cached_property
    def _degrees(self) -> int:
        """The degrees of freedom: PSUs less strata, among those with a response."""
        units = count_distinct(self.psu[self.observed])
        return max(units - count_distinct(self.strata[self.observed]), 1)

    @cached_property
    def _sizes(self) -> Floats:
        """n_h, the number of PSUs in each stratum."""
        return np.bincount(self.stratum, self.copies).astype(float)

    @cached_property
    def _is_lonely(self) -> Bools:
        return (self._sizes == 1) & (self.fraction < 1)

    @cached_property
    def _factor(self) -> Floats:
        sizes, alone = self._sizes, float(self.lonely == "center")
        return (1 - self.fraction) * np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), alone)

    @cached_property
    def _of_sampling(self) -> WithinStrata:
        return WithinStrata(self.psu, self.stratum, self._factor, self.copies, self.per_copy)
