"""The rows that an expectation is about, in groups, and perhaps with other covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from marreg._sorting import rows_by
from marreg._typing import Bools, Floats, Ints, Rows
from marreg._wide_matrix import is_finite, select_rows
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.scaled_pairs import sort_pairs
from marreg.double_sum.distribution.sorted_sides import SortedRows
from marreg.double_sum.interface import Pairs
from marreg.double_sum.spread import Spread
from marreg.fitting.error_spread import KEPT_VARIANCES
from marreg.fitting.families import linear_predictor
from marreg.fitting.fit import Fit
from marreg.fitting.sample import Variance, variance_of_rows
from marreg.inference.influence import Subset, group_totals, unit_weights
from marreg.inference.replicate_design import ReplicateWeights
from marreg.inference.sampling_design import SamplingDesign
from marreg.inference.two_way_clusters import TwoWayClusters
from marreg.least_squares.curve import Curve

Variables: TypeAlias = dict[str, Floats | pd.Categorical]


@dataclass(frozen=True, eq=False)
class Members:
    """Some rows, with their groups and survey weights."""

    subset: Subset
    groups: Ints | None  # None for a single group
    n_groups: int
    weights: Floats
    design: SamplingDesign  # of all n rows

    def totals(self, weights: Floats, values: Floats, members: Rows = slice(None)) -> Floats:
        """The sum of weights times values in each group, (G, ...)."""
        groups = None if self.groups is None else self.groups[members]
        return group_totals(weights, values, groups, self.n_groups)

    def means(self, weights: Floats, values: Floats) -> Floats:
        return self.totals(weights, values) / self.totals(weights, np.ones(len(values)))

    def per_member(self, by_group: Floats, members: Rows = slice(None)) -> Floats:
        """The value of each member's group; with one group, a row that broadcasts."""
        return by_group if self.groups is None else by_group[self.groups[members]]

    def shares(self, mass: Floats) -> Floats:
        """The survey weights over their group's `mass`."""
        return self.weights / self.per_member(mass)

    @property
    def by_group(self) -> Sequence[Rows]:
        """Each group's members, in order."""
        return [slice(None)] if self.groups is None else rows_by(self.groups, self.n_groups)

    @cached_property
    def counts(self) -> Ints:
        if self.groups is None:
            return np.array([len(self.subset)])
        return np.bincount(self.groups, minlength=self.n_groups)

    @cached_property
    def units(self) -> Ints:
        """The independent units in each group: its clusters, or else its rows."""
        if isinstance(self.design, TwoWayClusters):
            return np.minimum(*(self._distinct(way.clusters) for way in self.design.ways))
        return self.counts if self.design.clusters is None else self._distinct(self.design.clusters)

    @cached_property
    def degrees_of_freedom(self) -> Ints:
        """Each group's number of units, less the number of strata that they lie in."""
        if isinstance(
            self.design, ReplicateWeights
        ):  # replicate weights show the strata only by their rank
            rows = self.subset.of(np.arange(self.subset.size))
            return np.array([self.design.degrees_in(rows[group]) for group in self.by_group])
        return self.units - (
            1 if self.design.strata is None else self._distinct(self.design.strata)
        )

    def _distinct(self, codes: Ints) -> Ints:
        groups = 0 if self.groups is None else self.groups
        cells = np.unique(self.subset.of(codes) * self.n_groups + groups)
        return np.bincount(cells % self.n_groups, minlength=self.n_groups)


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """The covariates at one setting of at=, and what follows from them."""

    curve: Curve  # the mean function there
    seen: Bools  # the rows whose covariates have those values anyway
    # For rows that where= leaves out only for their values of those covariates, as it does the
    # controls of an effect on the treated: the group that they would be in. Else -1.
    would_be: Ints | None
    variance: Variance | None = None  # of a weighted fit, if variance= says what it is there

    def take(self, rows: Ints) -> "Counterfactual":
        would_be = None if self.would_be is None else self.would_be[rows]
        variance = variance_of_rows(self.variance, rows)
        return Counterfactual(self.curve.take(rows), self.seen[rows], would_be, variance)


@dataclass(frozen=True, eq=False)
class Population:
    fit: Fit
    codes: Ints | None  # each row's group, or -1 to leave it out; None for all rows in one group
    n_groups: int
    counterfactual: Counterfactual | None = None
    variables: Callable[[], Variables] = dict  # to balance on, for the model's rows
    drawn: Ints | None = None  # in a resample, the model's row behind each of the fit's
    target: Bools | None = None  # if some of the rows are there as donors only: the others
    full_sample: "Population | None" = None  # in a replicate, the same under the main weights
    weightings: dict[Any, Any] = field(default_factory=dict, init=False)  # kept for the next h

    def under(self, replicate: Fit) -> "Population":
        return replace(self, fit=replicate, full_sample=self)

    def resampled(self, fit: Fit, rows: Ints) -> "Population":
        codes = None if self.codes is None else self.codes[rows]
        if codes is not None and len(np.unique(codes[codes >= 0])) < self.n_groups:
            raise ValueError("A group is empty.")
        counterfactual = self.counterfactual and self.counterfactual.take(rows)
        return replace(self, fit=fit, codes=codes, counterfactual=counterfactual, drawn=rows)

    @cached_property
    def seen_codes(self) -> Ints:
        """Under at=, the group for which each row is an observation at the setting, or -1.

        They are a group's own rows, or if none of those has a response there, rows from outside.
        """
        assert self.counterfactual is not None
        seen, would_be = self.counterfactual.seen, self.counterfactual.would_be
        is_own = seen if self.target is None else seen & self.target
        codes = np.where(is_own, 0 if self.codes is None else self.codes, -1)
        if would_be is None:
            return codes
        answered = codes[self.fit.sample.observed]
        return np.where(seen & (would_be >= 0) & ~np.isin(would_be, answered), would_be, codes)

    @cached_property
    def _with_outside_donors(self) -> "Population | None":
        if self.counterfactual is None or self.codes is None:
            return None
        outside = (self.seen_codes >= 0) & (self.codes < 0) & self.fit.sample.observed
        codes = np.where(outside, self.seen_codes, self.codes)
        return replace(self, codes=codes, target=self.codes >= 0) if outside.any() else None

    @property
    def with_donors(self) -> "Population":
        return self._with_outside_donors or self

    @cached_property
    def rows(self) -> Members:
        codes = self.codes
        members = None if codes is None or codes.min() >= 0 else np.flatnonzero(codes >= 0)
        return self._members(Subset(self.fit.nobs, members))

    @cached_property
    def origin(self) -> Ints | None:
        """The model's row behind each of `rows`; None if they are the same."""
        return self.rows.subset.members if self.drawn is None else self.rows.subset.of(self.drawn)

    def of_rows(self, by_model_row: Any) -> Any:
        return by_model_row if self.origin is None else by_model_row[self.origin]

    @cached_property
    def in_target(self) -> Floats:
        """1 for each of `rows` that is averaged over, and 0 for a donor from outside."""
        if self.target is None:
            return unit_weights(len(self.rows.subset))
        return self.rows.subset.of(self.target).astype(float)

    @cached_property
    def observed(self) -> Bools:
        """Which of `rows` have a response; under at=, one at that setting."""
        observed, counterfactual = self.fit.sample.observed, self.counterfactual
        return self.rows.subset.of(observed & counterfactual.seen if counterfactual else observed)

    @cached_property
    def respondents(self) -> Members:
        members = self.rows.subset.members
        if members is None and self.counterfactual is None:
            return self._members(self.fit.sample.cases)
        chosen = self.respondents_among_rows
        return self._members(Subset(self.fit.nobs, chosen if members is None else members[chosen]))

    @cached_property
    def respondents_among_rows(self) -> Ints:
        return np.flatnonzero(self.observed)

    def of_respondents(self, by_case: Floats) -> Floats:
        """The respondents' values, picked from values for all the fit's complete cases."""
        cases, respondents = self.fit.sample.cases, self.respondents.subset
        return by_case if respondents is cases else by_case[respondents.of(cases.positions)]

    @cached_property
    def responses(self) -> Floats:
        return self.of_respondents(self.fit.sample.case_response)

    @cached_property
    def pairs(self) -> Pairs:
        fit, rows = self.fit, self.rows
        curve = None if self.counterfactual is None else self.counterfactual.curve
        fitted = fit.fitted if curve is None else curve.values(fit.theta.params)
        gradient = fit.gradient if curve is None else curve.jacobian(fit.theta.params)
        if (members := rows.subset.members) is not None:
            fitted, gradient = fitted[members], select_rows(gradient, members)
        if curve is not None and not (np.isfinite(fitted).all() and is_finite(gradient)):
            raise ValueError("The mean function is not finite at the values in at=. Choose others.")
        predictor = None
        if fit.method.family is not None:
            linked = fit.sample.curve if curve is None else curve
            predictor = linear_predictor(linked, fit.theta.params, members)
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
            predictor=predictor,
            spread=self._spread(fitted),
            case_spread=fit.modelled_spread.cases if fit.modelled_spread else None,
        )

    def _spread(self, fitted: Floats) -> Spread | None:
        """The errors' spread on `rows`, whose means are `fitted`."""
        if (spread := self.fit.modelled_spread) is None:
            return None
        setting, members = self.counterfactual, self.rows.subset.members
        is_known = setting is not None and setting.variance is not None
        variance = setting.variance if setting and is_known else self.fit.sample.variance
        rows = "of the data" if setting is None else "at a setting in at="
        found = spread.for_imputing(variance_of_rows(variance, members), fitted, rows)
        if setting is None or is_known:
            return found
        return replace(found, doubts=(*found.doubts, KEPT_VARIANCES))

    @cached_property
    def sorted_pairs(self) -> SortedPairs:
        return sort_pairs(self.pairs)

    @cached_property
    def sorted_responses(self) -> SortedRows:
        return SortedRows.of(self.responses, self.respondents.groups, self.n_groups)

    def _members(self, subset: Subset) -> Members:
        sample = self.fit.sample
        groups = subset.of(self.codes) if self.n_groups > 1 else None
        weights = subset.of(sample.weights)
        weights = unit_weights(len(subset)) if weights is None else weights
        return Members(subset, groups, self.n_groups, weights, sample.design)
