"""The rows that an expectation is about, in groups, and perhaps with other covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.double_sum.interface import Pairs
from marreg.fitting.fit import Fit
from marreg.inference.influence import Subset, group_totals
from marreg.least_squares.curve import Curve


@dataclass(frozen=True, eq=False)
class Members:
    """Some rows, with their groups and survey weights."""

    subset: Subset
    groups: Ints | None  # None for a single group
    n_groups: int
    weights: Floats
    clusters: Ints | None  # of all n rows

    def totals(self, weights: Floats, values: Floats, members: Rows = slice(None)) -> Floats:
        """The sum of weights times values in each group, (G, ...)."""
        groups = None if self.groups is None else self.groups[members]
        return group_totals(weights, values, groups, self.n_groups)

    def per_member(self, by_group: Floats, members: Rows = slice(None)) -> Floats:
        """Each member's group's value, or for one group a row that broadcasts."""
        return by_group if self.groups is None else by_group[self.groups[members]]

    def shares(self, mass: Floats) -> Floats:
        """The survey weights over their group's `mass`."""
        return self.weights / self.per_member(mass)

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
    n_groups: int
    counterfactual: Curve | None  # the mean function with other covariates

    @cached_property
    def rows(self) -> Members:
        codes = self.codes
        members = None if codes is None or codes.min() >= 0 else np.flatnonzero(codes >= 0)
        return self._members(Subset(self.fit.nobs, members))

    @cached_property
    def observed(self) -> Bools:
        """Which of `rows` have a response."""
        return self.rows.subset.of(self.fit.sample.observed)

    @cached_property
    def respondents(self) -> Members:
        members = self.rows.subset.members
        if members is None:
            return self._members(self.fit.sample.cases)
        return self._members(Subset(self.fit.nobs, members[self.observed]))

    @cached_property
    def respondents_among_rows(self) -> Ints:
        return np.flatnonzero(self.observed)

    def of_respondents(self, by_case: Floats) -> Floats:
        """From values for all the fit's complete cases."""
        cases, respondents = self.fit.sample.cases, self.respondents.subset
        return by_case if respondents is cases else by_case[respondents.of(cases.positions)]

    @cached_property
    def responses(self) -> Floats:
        return self.of_respondents(self.fit.sample.case_response)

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
            fit.residuals,
            theta_known=fit.method.theta_method == "fixed",
        )

    def _members(self, subset: Subset) -> Members:
        sample = self.fit.sample
        groups = subset.of(self.codes) if self.n_groups > 1 else None
        weights = subset.of(sample.weights)
        weights = np.broadcast_to(1.0, len(subset)) if weights is None else weights
        return Members(subset, groups, self.n_groups, weights, sample.design.clusters)
