"""Rows that are clustered in two ways, as by firm and by year.

The covariance is Cameron, Gelbach and Miller's: that for one way plus that for the other, less that
for the cells in which they cross, which both have counted.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import FallbackWarning, InferenceWarning, UnavailableError
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, View
from marreg.inference.sampling_design import FEW_CLUSTERS, ClusteredRows, Resample


@dataclass(frozen=True, eq=False)
class TwoWayClusters:
    """Two-way clusters. Where one set of independent units is needed, the coarser way is used."""

    ways: tuple[ClusteredRows, ClusteredRows]
    unit = "clusters"
    strata = imputation_error = plain_factor = None
    fixed_shares = 1.0

    @cached_property
    def cells(self) -> ClusteredRows:
        first, second = self.ways
        crossed = first.clusters * second.count + second.clusters
        return ClusteredRows(np.unique(crossed, return_inverse=True)[1], first.observed)

    @property
    def clusters(self) -> Ints:
        return self._coarser.clusters

    @property
    def notes(self) -> list[Note]:
        text = (
            f"One way has only {self._coarser.responding} clusters with a response. With fewer "
            f"than {FEW_CLUSTERS}, two-way standard errors are noisy, and tend to be too small; "
            "compare them with those from clustering each way alone."
        )
        return [Note(text, InferenceWarning)] if self._coarser.notes else []

    @property
    def facts(self) -> list[tuple[str, str]]:
        return [("No. Clusters", " and ".join(f"{way.count:,}" for way in self.ways))]

    @property
    def signature(self) -> list[Ints]:
        return [way.clusters for way in self.ways]

    def degrees_of_freedom(self, df_resid: float) -> float:
        return self._coarser.degrees_of_freedom(df_resid)

    def bessel(self, units: Ints) -> Floats:
        return self._coarser.bessel(units)

    def roots(self, estimate: Estimate, view: View) -> Iterator[Floats]:
        """The roots of the two ways' sum, from which `TwoWayCovariance` subtracts the overlap."""
        for way in self.ways:
            yield from way.roots(estimate, view)

    def resample(self, rng: np.random.Generator) -> Resample:
        raise UnavailableError(
            "The bootstrap resamples independent clusters, and rows that are clustered in two ways "
            "have none. Use the intervals from conf_int(), or fit with a single column in groups."
        )

    @property
    def _coarser(self) -> ClusteredRows:
        return min(self.ways, key=lambda way: way.responding)


class TwoWayCovariance(Covariance):
    design: TwoWayClusters

    def matrix(self, estimate: Estimate) -> Floats:
        """The covariance, from `variances` and correlations without negative eigenvalues."""
        variances = self.variances(estimate)
        signed = self._of_ways.matrix(estimate) - self._of_cells.matrix(estimate)
        total, varies = np.sqrt(np.outer(variances, variances)), np.flatnonzero(variances > 0)
        block = np.ix_(varies, varies)
        correlation = signed[block] / total[block]
        np.fill_diagonal(correlation, 1.0)
        roots, directions = np.linalg.eigh(correlation)
        rows = directions * np.sqrt(roots.clip(0))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        total[block] *= rows @ rows.T
        return total

    def variances_of_sums(self, estimate: Estimate, *, compact: bool) -> Callable[[Floats], Floats]:
        """Each sum gets the rule for itself. The repairs in `matrix` depend on the coordinates."""
        of_ways, of_cells = (
            rule.variances_of_sums(estimate, compact=compact)
            for rule in (self._of_ways, self._of_cells)
        )

        def variances(slopes: Floats) -> Floats:
            whole, overlap = of_ways(slopes), of_cells(slopes)
            return np.where(whole > overlap, whole - overlap, whole)

        return variances

    def notes_on(self, estimate: Estimate, names: Sequence[str]) -> list[Note]:
        whole, overlap = self._of_ways.variances(estimate), self._of_cells.variances(estimate)
        replaced = list(compress(names, (whole > 0) & (whole <= overlap)))
        text = (
            f"The two-way variance of {listed(replaced)} is not positive, as can happen by chance. "
            "It is replaced by the sum of the two one-way variances, which is too large if "
            "anything. Compare the standard errors from clustering each way alone."
        )
        return [Note(text, FallbackWarning)] if replaced else []

    def _power_sums(self, estimate: Estimate) -> Floats:
        whole = self._of_ways._power_sums(estimate)
        signed = whole - self._of_cells._power_sums(estimate)
        return np.where(signed[0] > 0, signed, whole)

    @property
    def _of_ways(self) -> Covariance:
        return Covariance(self.cov_type, self.design, self.df_resid)

    @property
    def _of_cells(self) -> Covariance:
        return Covariance(self.cov_type, self.design.cells, self.df_resid)
