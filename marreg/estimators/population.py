"""The rows that an expectation is about, in groups, and perhaps with other covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints
from marreg.double_sum.interface import Pairs
from marreg.fitting.fit import Fit
from marreg.inference.influence import Subset
from marreg.least_squares.curve import Curve


@dataclass(frozen=True, eq=False)
class Members:
    """Some rows, with their groups and survey weights."""

    subset: Subset
    groups: Ints | None
    n_groups: int
    weights: Floats
    clusters: Ints | None  # of all n rows

    def totals(self, values: Floats) -> Floats:
        """Sums by group, (G, ...), of values with one row a member."""
        return self.block_totals(slice(None), values)

    def block_totals(self, members: slice, values: Floats) -> Floats:
        if self.groups is None and values.ndim == 1:
            return values.sum(keepdims=True)
        if self.groups is None:
            return np.tensordot(np.ones((1, len(values))), values, 1)
        groups = self.groups[members]
        if values.ndim == 1:
            return np.bincount(groups, values, self.n_groups).astype(np.float64)
        size = len(groups)
        indicator = sparse.csc_array(
            (np.ones(size), groups, np.arange(size + 1)), (self.n_groups, size)
        )
        return (indicator @ values.reshape(size, -1)).reshape(self.n_groups, *values.shape[1:])

    def per_member(self, by_group: Floats, members: slice | Ints = slice(None)) -> Floats:
        """Each member's group's value, or for one group a row that broadcasts."""
        return by_group if self.groups is None else by_group[self.groups[members]]

    @cached_property
    def counts(self) -> Ints:
        if self.groups is None:
            return np.array([len(self.subset)])
        return np.bincount(self.groups, minlength=self.n_groups)

    @cached_property
    def units(self) -> Ints:
        """The independent units in each group: its clusters, or else its rows."""
        if self.clusters is None:
            return self.counts
        groups = 0 if self.groups is None else self.groups
        cells = np.unique(self.subset.of(self.clusters) * self.n_groups + groups)
        return np.bincount(cells % self.n_groups, minlength=self.n_groups)


@dataclass(frozen=True, eq=False)
class Population:
    fit: Fit
    codes: Ints | None  # each row's group, or -1 to leave it out; None for all rows in one group
    labels: list[str]  # of the groups, for messages
    counterfactual: Curve | None  # the mean function with other covariates

    @cached_property
    def rows(self) -> Members:
        size, codes = len(self.fit.sample), self.codes
        whole = codes is None or codes.min() >= 0
        return self._members(
            Subset(size, None if codes is None or whole else np.flatnonzero(codes >= 0))
        )

    @cached_property
    def respondents(self) -> Members:
        """The population's rows with an observed response."""
        sample = self.fit.sample
        if self.codes is None or self.rows.subset.members is None:
            return self._members(sample.cases)
        return self._members(
            Subset(len(sample), np.flatnonzero(sample.observed & (self.codes >= 0)))
        )

    @cached_property
    def respondents_among_rows(self) -> Ints:
        return np.flatnonzero(self.rows.subset.of(self.fit.sample.observed))

    @cached_property
    def respondent_inflation(self) -> Floats:
        if self.rows.subset.members is None:
            return self.fit.theta.inflation
        return self.fit.theta.inflation[self.respondents.subset.of(self.fit.sample.cases.positions)]

    @cached_property
    def pairs(self) -> Pairs:
        fit, rows, curve = self.fit, self.rows, self.counterfactual
        fitted = fit.fitted if curve is None else curve.values(fit.theta.params)
        gradient = fit.gradient if curve is None else curve.jacobian(fit.theta.params)
        fitted, gradient = rows.subset.of(fitted), rows.subset.of(gradient)
        if curve is not None and not (np.isfinite(fitted).all() and np.isfinite(gradient).all()):
            raise ValueError("The mean function is not finite at the values in at=. Choose others.")
        return Pairs(
            fitted,
            gradient,
            rows.groups,
            rows.n_groups,
            fit.sample.case_response,
            fit.case_fitted,
            fit.case_gradient,
            theta_known=fit.method.theta_method == "fixed",
        )

    def _members(self, subset: Subset) -> Members:
        weights, count = self.fit.sample.weights, len(self.labels)
        groups = subset.of(self.codes) if count > 1 else None
        weights = np.broadcast_to(1.0, len(subset)) if weights is None else subset.of(weights)
        return Members(subset, groups, count, weights, self.fit.sample.clusters)
