"""Covariances from influence values, for theta and every functional alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate, View, blocks
from marreg.inference.intervals import critical_value

CovType: TypeAlias = Literal["robust", "HC0", "nonrobust", "cluster"]

_FEW_CLUSTERS = 30
_FEWEST_DEGREES = 3.0  # reached when one row dominates; fewer would make the interval useless


@dataclass(frozen=True)
class StandardErrors:
    """Standard errors, with the degrees of freedom of each t statistic (infinite for z)."""

    std_errs: Floats
    df: Floats

    def columns(self, values: Floats, alpha: float) -> dict[str, Floats]:
        reach = critical_value(alpha, self.df) * self.std_errs
        limits = {"ci_lower": values - reach, "ci_upper": values + reach}
        return {"estimate": values, "std_err": self.std_errs, **limits}


@dataclass(frozen=True, eq=False)
class Covariance:
    """A rule for standard errors."""

    cov_type: CovType
    clusters: Ints | None
    df_resid: float = np.inf

    @cached_property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def degrees_of_freedom(self) -> float:
        """Of a t statistic whose influence values are symmetric; infinite for the normal."""
        if self.n_clusters is not None:
            return self.n_clusters - 1
        return self.df_resid if self.cov_type == "robust" else np.inf

    @property
    def notes(self) -> tuple[Note, ...]:
        if self.n_clusters is None or self.n_clusters >= _FEW_CLUSTERS:
            return ()
        text = (
            f"There are only {self.n_clusters} clusters. With fewer than {_FEW_CLUSTERS}, "
            "standard errors tend to be too small; compare them with the bootstrap."
        )
        return (Note(text, InferenceWarning),)

    def matrix(self, estimate: Estimate) -> Floats:
        size = len(estimate.value)
        total = sum((rows.T @ rows for rows in self._roots(estimate)), np.zeros((size, size)))
        unavailable = np.isnan(estimate.value)
        total[unavailable, :] = total[:, unavailable] = np.nan
        return total

    def variances(self, estimate: Estimate) -> Floats:
        """The diagonal alone."""
        total = sum(np.einsum("ij,ij->j", rows, rows) for rows in self._roots(estimate))
        return np.where(np.isnan(estimate.value), np.nan, total)

    def standard_errors(self, estimate: Estimate) -> StandardErrors:
        """Skewed influence values cost degrees of freedom: 1 / df grows by skewness^2 / n.

        That matches the skewness term in the Edgeworth expansion of a two-sided t interval.
        """
        if np.isinf(self.degrees_of_freedom):
            return StandardErrors(
                np.sqrt(self.variances(estimate)), np.full(len(estimate.value), np.inf)
            )
        squares, cubes = np.zeros((2, len(estimate.value)))
        with np.errstate(all="ignore"):
            for rows in self._roots(estimate):
                squared = rows * rows
                squares += squared.sum(axis=0)
                cubes += np.einsum("ij,ij->j", squared, rows)
            skewness = np.nan_to_num(cubes / squares**1.5, posinf=0.0, neginf=0.0)
        base = 1 / self.symmetric_df(estimate, self.degrees_of_freedom)
        df = 1 / np.minimum(base + skewness**2, np.maximum(base, 1 / _FEWEST_DEGREES))
        std_errs = np.where(np.isnan(estimate.value), np.nan, np.sqrt(squares))
        return StandardErrors(std_errs, df)

    @staticmethod
    def symmetric_df(estimate: Estimate, most: float) -> Floats:
        """Each quantity's degrees of freedom: `most`, or fewer in a small group."""
        if estimate.inverse_df is None or np.isinf(most):
            return np.full(len(estimate.value), float(most))
        return 1 / np.maximum(1 / most, estimate.inverse_df)

    def _roots(self, estimate: Estimate) -> Iterator[Floats]:
        """Blocks of rows whose cross-products add up to the covariance."""
        nobs, width = estimate.nobs, len(estimate.value)
        if estimate.bias_bound is not None:
            yield from self._roots(estimate.bias_bound)
        if self.clusters is not None:
            count = self.degrees_of_freedom + 1
            # The corrected values carry n / (n - 1) already; G / (G - 1) takes its place.
            scale = np.sqrt(count / (count - 1) * (nobs - 1) / nobs) / nobs
            yield from (scale * sums for sums in self._cluster_sums(estimate))
            return
        views: list[View] = ["raw" if self.cov_type == "HC0" else "corrected"]
        if self.cov_type == "nonrobust" and estimate.theta_share is not None:
            views = ["covariates", "residuals"]
            yield estimate.theta_share.root
        for view in views:
            yield from (estimate.influence.rows(rows, view) / nobs for rows in blocks(nobs, width))

    @cached_property
    def _by_cluster(self) -> Ints:
        assert self.clusters is not None
        return np.argsort(self.clusters, kind="stable")

    def _cluster_sums(self, estimate: Estimate) -> Iterator[Floats]:
        assert self.clusters is not None
        open_sum, open_cluster = np.zeros((1, len(estimate.value))), -1
        for block in blocks(estimate.nobs, len(estimate.value)):
            rows = self._by_cluster[block]
            clusters = self.clusters[rows]
            starts = np.flatnonzero(np.diff(clusters, prepend=-1))
            sums = np.add.reduceat(estimate.influence.rows(rows, "corrected"), starts, axis=0)
            if clusters[0] == open_cluster:
                sums[:1] += open_sum
            else:
                yield open_sum
            yield sums[:-1]
            open_sum, open_cluster = sums[-1:], clusters[-1]
        yield open_sum
