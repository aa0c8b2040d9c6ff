"""How the rows were sampled, which decides how influence values add up and what is resampled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate, View, blocks

_FEW_CLUSTERS = 30


class SamplingDesign(Protocol):
    @property
    def clusters(self) -> Ints | None:
        """Each row's independent unit, numbered from 0; None if the rows are independent."""

    @property
    def notes(self) -> Sequence[Note]: ...

    @property
    def facts(self) -> Sequence[tuple[str, str]]:
        """For the head of a summary."""

    def degrees_of_freedom(self, df_resid: float) -> float: ...

    def bessel(self, units: Ints) -> Floats:
        """The factor on the variance of a mean over so many units, for centring at that mean."""

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        """Blocks, (any, q), whose cross-products add up to the covariance."""

    def resample(self, rng: np.random.Generator) -> "Resample": ...


@dataclass(frozen=True)
class Resample:
    rows: Ints
    design: SamplingDesign  # of those rows


@dataclass(frozen=True)
class IndependentRows:
    """The covariance is sum_i psi_i psi_i' / n^2."""

    nobs: int
    clusters = None
    notes = facts = ()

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
    """The same with psi summed within each of G clusters, times G / (G - 1)."""

    clusters: Ints

    @cached_property
    def count(self) -> int:
        return int(self.clusters.max()) + 1

    @property
    def notes(self) -> list[Note]:
        text = (
            f"There are only {self.count} clusters. With fewer than {_FEW_CLUSTERS}, "
            "standard errors tend to be too small; compare them with the bootstrap."
        )
        return [Note(text, InferenceWarning)] if self.count < _FEW_CLUSTERS else []

    @property
    def facts(self) -> list[tuple[str, str]]:
        return [("No. Clusters", f"{self.count:,}")]

    def degrees_of_freedom(self, df_resid: float) -> float:
        return self.count - 1

    def bessel(self, units: Ints) -> Floats:
        return units / np.maximum(units - 1, 1) / self._factor

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        scale = np.sqrt(self._factor) / estimate.nobs
        open_sum, open_cluster = np.zeros((1, len(estimate.value))), -1
        for block in blocks(estimate.nobs, len(estimate.value)):
            rows = self._order[block]
            clusters = self.clusters[rows]
            starts = np.flatnonzero(np.diff(clusters, prepend=-1))
            sums = scale * np.add.reduceat(estimate.influence.rows(rows, view), starts, axis=0)
            if clusters[0] == open_cluster:
                sums[:1] += open_sum
            else:
                yield open_sum
            yield sums[:-1]
            open_sum, open_cluster = sums[-1:], clusters[-1]
        yield open_sum

    def resample(self, rng: np.random.Generator) -> Resample:
        """A cluster that is drawn twice counts as two."""
        drawn = [self._members[cluster] for cluster in rng.integers(self.count, size=self.count)]
        clusters = np.repeat(np.arange(self.count), [len(rows) for rows in drawn])
        return Resample(np.concatenate(drawn), ClusteredRows(clusters))

    @property
    def _factor(self) -> float:
        """G / (G - 1), in the place of the n / (n - 1) that corrected influence values carry."""
        return self.count / (self.count - 1) * (1 - 1 / len(self.clusters))

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.clusters, kind="stable")

    @cached_property
    def _members(self) -> list[Ints]:
        return np.split(self._order, np.cumsum(np.bincount(self.clusters))[:-1])
