"""Covariances from influence values, for theta and every functional alike."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from marreg._block_matrix import BlockMatrix
from marreg._limits import MAX_INFLUENCE_VALUES, MAX_POINTS
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg._wide_matrix import row_products
from marreg.inference.influence import Estimate, View
from marreg.inference.intervals import critical_value, p_values
from marreg.inference.sampling_design import SamplingDesign
from marreg.inference.stratified_design import StratifiedUnits

CovType: TypeAlias = Literal["robust", "HC0", "nonrobust", "cluster", "survey"]

_FEWEST_DEGREES = 3.0  # reached when one row dominates; fewer would make the interval useless
_ROUNDING = 1e-14  # relative to an estimate


@dataclass(frozen=True)
class StandardErrors:
    """Standard errors, with the degrees of freedom of each t statistic (infinite for z)."""

    std_errs: Floats
    df: Floats

    def columns(self, values: Floats, alpha: float) -> dict[str, Floats]:
        reach = critical_value(alpha, self.df) * self.std_errs
        limits = {"ci_lower": values - reach, "ci_upper": values + reach}
        return {"estimate": values, "std_err": self.std_errs, **limits}

    def p_values(self, ratios: Floats, nulls: Floats | None = None) -> Floats:
        """The p-values of the t `ratios`, against `nulls`: by default 0, or 1 for a ratio."""
        return p_values(ratios, self.df)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A rule for standard errors."""

    cov_type: CovType
    design: SamplingDesign
    df_resid: float

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom for symmetric influence values; infinite for the normal."""
        is_normal = self.cov_type in ("HC0", "nonrobust")
        return np.inf if is_normal else self.design.degrees_of_freedom(self.df_resid)

    @property
    def robust(self) -> "Covariance":
        """The rule for the same design that assumes neither the model nor a large sample."""
        return self if np.isfinite(self.degrees_of_freedom) else replace(self, cov_type="robust")

    def matrix(self, estimate: Estimate) -> Floats:
        total = self.compact_matrix(estimate)
        total = total.toarray() if isinstance(total, BlockMatrix) else total
        exact = is_rounding(np.sqrt(np.abs(np.diag(total))), estimate.value)
        total[exact, :] = total[:, exact] = 0.0
        unavailable = _has_no_error(estimate)
        total[unavailable, :] = total[:, unavailable] = np.nan
        return total

    def compact_matrix(self, estimate: Estimate) -> Any:
        """A BlockMatrix where the influence values are factored, and with no entry made NaN."""
        products = (rows.T @ rows for rows in self._roots(estimate))
        return sum(products, next(products))

    def variances(self, estimate: Estimate) -> Floats:
        """The variances alone, without the rest of the covariance matrix."""
        total, _ = self._power_sums(estimate)
        return np.where(_has_no_error(estimate), np.nan, total)

    def variances_of_sums(self, estimate: Estimate, *, compact: bool) -> Callable[[Floats], Floats]:
        """A function that gives the variance of each row of `slopes @ estimate`."""
        cov = self.compact_matrix(estimate) if compact else self.matrix(estimate)
        return lambda slopes: row_products(slopes @ cov, slopes)

    def notes_on(self, estimate: Estimate, names: Sequence[str]) -> list[Note]:
        """Where the rule had to depart from its formula."""
        return []

    def standard_errors(self, estimate: Estimate) -> StandardErrors:
        """The standard errors, with degrees of freedom that allow for skewed influence values.

        1 / df grows by skewness^2 / n, which matches the skewness term in the Edgeworth expansion
        of a two-sided t interval. Surveys get no such allowance, so as to agree with other survey
        software.
        """
        if np.isinf(self.degrees_of_freedom) or self.cov_type == "survey":
            df = limited_df(estimate, self.degrees_of_freedom)
            return StandardErrors(np.sqrt(self.variances(estimate)), df)
        squares, cubes = self._power_sums(estimate)
        with np.errstate(all="ignore"):
            skewness = cubes / squares**1.5
        skewness[~np.isfinite(skewness)] = 0.0
        base = 1 / limited_df(estimate, self.degrees_of_freedom)
        df = 1 / np.minimum(base + skewness**2, np.maximum(base, 1 / _FEWEST_DEGREES))
        std_errs = np.where(_has_no_error(estimate), np.nan, np.sqrt(squares))
        return StandardErrors(std_errs, df)

    def _power_sums(self, estimate: Estimate) -> Floats:
        """The sums of the roots' squares and cubes, (2, q)."""
        if (rule := (self.cov_type, self.design)) in estimate.power_sums:
            return estimate.power_sums[rule]
        sums = np.zeros((2, len(estimate.value)))
        factor, clusters = self.design.plain_factor, self.design.clusters
        strata = self.design if isinstance(self.design, StratifiedUnits) else None
        with np.errstate(all="ignore"):
            for part, view in self._parts(estimate):
                if view and factor and (factored := part.influence.factored(view)):
                    by_unit = factored if clusters is None else factored.summed(clusters)
                    sums += by_unit.power_sums() * (factor**0.5 / part.nobs) ** np.array([[2], [3]])
                    continue
                if view and strata and (found := strata.factored_variances(part, view)) is not None:
                    sums[0] += found  # a survey needs no cubes
                    continue
                for rows in self._roots_of(part, view):
                    if isinstance(rows, BlockMatrix):  # under the model, which needs no cubes
                        sums[0] += rows.T.row_products(rows.T)
                        continue
                    sums[0] += np.einsum("ij,ij->j", rows, rows)
                    sums[1] += np.einsum("ij,ij->j", rows * rows, rows)
            sums[:, is_rounding(np.sqrt(sums[0]), estimate.value)] = 0.0
        return estimate.power_sums.setdefault(rule, sums)

    def _roots(self, estimate: Estimate) -> Iterator[Floats]:
        """Blocks of rows whose cross-products add up to the covariance."""
        factor, clusters = self.design.plain_factor, self.design.clusters
        for part, view in self._parts(estimate):
            if view and factor and (factored := part.influence.factored(view)):
                by_unit = factored if clusters is None else factored.summed(clusters)
                yield by_unit.as_matrix() * (factor**0.5 / part.nobs)
            else:
                yield from self._roots_of(part, view)

    def _roots_of(self, estimate: Estimate, view: View | None) -> Iterable[Floats]:
        if view is None:
            root = estimate.model_root
            assert root is not None
            return [root]
        _check_cost(len(estimate.value), estimate.nobs)
        return self.design.roots(estimate, view)

    def _parts(self, estimate: Estimate) -> Iterator[tuple[Estimate, View | None]]:
        """The parts whose covariances add up. A view of None is theta's under the model."""
        if estimate.bias_bound is not None:
            yield from self._parts(estimate.bias_bound)
        views: list[View | None] = ["raw" if self.cov_type in ("HC0", "survey") else "corrected"]
        if self.cov_type == "nonrobust" and estimate.model_root is not None:
            views = [None, "covariates", "residuals"]  # Theorem 5.2: the three are uncorrelated
        yield from ((estimate, view) for view in views)


def limited_df(estimate: Estimate, most: float) -> Floats:
    """Each quantity's degrees of freedom: `most`, or fewer where few units inform it."""
    inverse = np.zeros(len(estimate.value)) if estimate.inverse_df is None else estimate.inverse_df
    return at_most(inverse, most)


def at_most(inverse_df: Floats, most: float) -> Floats:
    """The degrees of freedom, capped at `most`. An infinite `most` (the normal) stays infinite."""
    if np.isinf(most):
        return np.full(len(inverse_df), most)
    return np.where(inverse_df * most > 1, 1 / inverse_df.clip(1 / most, 1), float(most))


def is_rounding(errors: Floats, values: Floats) -> Bools:
    """Which `errors` are too small to show in the last digits of finite `values`."""
    return np.isfinite(values) & (np.abs(errors) <= _ROUNDING * np.abs(values))


def _check_cost(quantities: int, rows: int) -> None:
    if quantities > MAX_POINTS and quantities * rows > MAX_INFLUENCE_VALUES:
        raise ValueError(
            f"Standard errors for {quantities:,} quantities on {rows:,} rows would take too long: "
            f"the limit is {max(MAX_POINTS, MAX_INFLUENCE_VALUES // rows):,} quantities. Ask for "
            "fewer points, groups or settings."
        )


def _has_no_error(estimate: Estimate) -> Bools:
    unmeasured = False if estimate.inverse_df is None else np.isinf(estimate.inverse_df)
    return np.isnan(estimate.value) | unmeasured
