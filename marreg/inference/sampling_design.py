"""How the rows were sampled, which decides how influence values add up and what is resampled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from marreg._notes import Note
from marreg._sorting import order_of_codes, rows_by
from marreg._typing import Bools, Floats, Ints
from marreg.exceptions import InferenceWarning
from marreg.inference.imputation_error import ImputationError
from marreg.inference.influence import Estimate, View, blocks
from marreg.inference.sums_of_squares import unit_sums

FEW_CLUSTERS = 30


class SamplingDesign(Protocol):
    @property
    def unit(self) -> str:
        """What was sampled independently, in the plural."""

    @property
    def clusters(self) -> Ints | None:
        """Each row's independent unit, numbered from 0; None if the rows are independent."""

    @property
    def strata(self) -> Ints | None:
        """Each row's stratum, numbered from 0; each costs a degree of freedom."""

    @property
    def notes(self) -> Sequence[Note]: ...

    @property
    def facts(self) -> Sequence[tuple[str, str]]:
        """The lines that describe the design at the head of a summary."""

    @property
    def fixed_shares(self) -> Floats | float:
        """How much of the sample's size each row makes up by design, with mean 1.

        A total's influence values are centred by them. They are 0 where `roots` centres.
        """

    def degrees_of_freedom(self, df_resid: float) -> float:
        """The degrees of freedom, counted from the units that have a response."""

    def bessel(self, units: Ints) -> Floats:
        """The factor on the variance of a mean over so many units, for centring at that mean."""

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        """Blocks, (any, q), whose cross-products add up to the covariance."""

    @property
    def imputation_error(self) -> ImputationError | None:
        """What `roots` adds back to a finite-population correction; None without one."""

    @property
    def plain_factor(self) -> float | None:
        """c, if the covariance is c / n^2 times the cross-products of the units' sums of psi."""

    def resample(self, rng: np.random.Generator) -> "Resample": ...

    @property
    def signature(self) -> Sequence[object]:
        """Arrays and numbers that two designs share if they give the same covariances."""


def same_design(first: SamplingDesign, second: SamplingDesign) -> bool:
    pairs = zip(first.signature, second.signature, strict=True)
    return type(first) is type(second) and all(np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Resample:
    rows: Ints
    design: SamplingDesign  # of those rows
    factors: Floats | None = None  # on their survey weights
    # Where the resample cannot give standard errors: the factor on those of the sample.
    std_err_ratio: float | None = None


def count_distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


@dataclass(frozen=True)
class IndependentRows:
    """The covariance is sum_i psi_i psi_i' / n^2."""

    nobs: int
    unit = "rows"
    clusters = strata = imputation_error = None
    notes = facts = signature = ()
    fixed_shares = plain_factor = 1.0

    def degrees_of_freedom(self, df_resid: float) -> float:
        return df_resid

    def bessel(self, units: Ints) -> Floats:
        return units / np.maximum(units - 1, 1)

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        for block in blocks(self.nobs, len(estimate.value)):
            yield estimate.influence.rows(block, view) / self.nobs

    def resample(self, rng: np.random.Generator) -> Resample:
        return Resample(rng.integers(self.nobs, size=self.nobs), self)


@dataclass(frozen=True, eq=False)
class ClusteredRows:
    """Clustered rows: psi is summed within clusters.

    The covariance has the factor G / (G - 1), for the G clusters with a response.
    """

    clusters: Ints
    observed: Bools
    unit = "clusters"
    strata = imputation_error = None

    def __post_init__(self) -> None:
        if self.responding < 2:
            raise ValueError(
                "All observed responses are in one cluster; clustered standard errors need "
                "responses in at least two."
            )

    @cached_property
    def count(self) -> int:
        return int(self.clusters.max()) + 1

    @cached_property
    def responding(self) -> int:
        return count_distinct(self.clusters[self.observed])

    @property
    def notes(self) -> list[Note]:
        which = "" if self.responding == self.count else f" with a response, of {self.count:,}"
        text = (
            f"There are only {self.responding} clusters{which}. With fewer than {FEW_CLUSTERS}, "
            "standard errors tend to be too small; compare them with the bootstrap."
        )
        return [Note(text, InferenceWarning)] if self.responding < FEW_CLUSTERS else []

    @property
    def facts(self) -> list[tuple[str, str]]:
        facts = [("No. Clusters", f"{self.count:,}"), ("With a Response", f"{self.responding:,}")]
        return facts if self.responding < self.count else facts[:1]

    @property
    def fixed_shares(self) -> Floats:
        return len(self.clusters) / self.count / np.bincount(self.clusters)[self.clusters]

    @property
    def signature(self) -> list[Ints]:
        return [self.clusters]

    def degrees_of_freedom(self, df_resid: float) -> float:
        return self.responding - 1

    def bessel(self, units: Ints) -> Floats:
        return units / np.maximum(units - 1, 1) / self.plain_factor

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        for _, sums in unit_sums(estimate, view, self.clusters, self._order):
            yield np.sqrt(self.plain_factor) * sums

    def resample(self, rng: np.random.Generator) -> Resample:
        """A resample of clusters. One that is drawn twice counts as two."""
        drawn = [self._members[cluster] for cluster in rng.integers(self.count, size=self.count)]
        rows = np.concatenate(drawn)
        clusters = np.repeat(np.arange(self.count), [len(members) for members in drawn])
        return Resample(rows, ClusteredRows(clusters, self.observed[rows]))

    @property
    def plain_factor(self) -> float:
        """G / (G - 1), in the place of the n / (n - 1) that corrected influence values carry."""
        return self.responding / (self.responding - 1) * (1 - 1 / len(self.clusters))

    @cached_property
    def _order(self) -> Ints:
        return order_of_codes(self.clusters)

    @cached_property
    def _members(self) -> list[Ints]:
        return rows_by(self.clusters)
