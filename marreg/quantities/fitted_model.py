"""A fitted model as the source of quantities."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from marreg._messages import check_choice
from marreg._notes import AboutStdErrors, AboutTheta, Note, StepFallback, warn_once
from marreg._typing import Bools, Floats
from marreg.diagnostics.dispersion import dispersion_notes
from marreg.diagnostics.step_caution import step_caution
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Counterfactual, Population
from marreg.estimators.weights import FEWEST_DONORS, applies_to
from marreg.exceptions import UnavailableError
from marreg.fitting.families import LinkedCurve
from marreg.fitting.fit import Fit
from marreg.fitting.sparse_cells import FEW_DEGREES
from marreg.inference.covariance import Covariance, StandardErrors
from marreg.inference.influence import Estimate
from marreg.inference.quantile_intervals import woodruff_errors
from marreg.inference.ratios import RatioErrors
from marreg.inference.sampling_design import same_design
from marreg.inference.share_intervals import allowing_for_few_events
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.balanced_variables import balanced_variables
from marreg.inputs.requests.by_where_at import (
    Coordinate,
    Groups,
    Place,
    Setting,
    read_groups,
    read_settings,
)
from marreg.inputs.requests.donors import groups_but_for_setting, seen_at, within_arms
from marreg.inputs.requests.regression_formula import RegressionRequest
from marreg.inputs.specification.fit_setup import curve_on
from marreg.inputs.specification.mean_functions import MeanFunction
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.response import IDENTITY, SQUARE_ROOT, Scale
from marreg.inputs.specification.variance_argument import VarianceArgument
from marreg.quantities.held_fixed import held_fixed_notes
from marreg.quantities.ignored_visits import dropout_notes
from marreg.quantities.recipe import Leaf, Measure, Quantity, Stacked, theta_measure
from marreg.quantities.separated_rows import undetermined_notes


class Options(TypedDict, total=False):
    """What every functional takes."""

    estimator: str | None
    by: Any
    where: Any
    at: Any
    algorithm: Literal["auto", "exact"]


@dataclass(frozen=True)
class Axis:
    """Where the components of a measure trace a curve."""

    points: Floats
    across: str
    up: str
    is_share: bool


@dataclass(frozen=True)
class LabelledMeasure:
    """A measure with the names of its components."""

    measure: Measure
    names: Sequence[str]
    notes: Sequence[Note] = ()
    axis: Axis | None = None


# Reads a quantity's arguments, given the model's table or one with the covariates of at=.
MeasureOn: TypeAlias = Callable[["FittedModel", Table], LabelledMeasure]


@dataclass(frozen=True, eq=False)
class SampledUnits:
    """The units that influence values belong to, and how they were sampled."""

    table: Table
    weights: Floats | None
    weights_name: str | None  # of their column
    covariance: Covariance
    response_name: str
    n_cases: int
    n_visits: int | None = None  # if the units are subjects, whose cases are counted at each visit


@dataclass(frozen=True)
class LabelledQuantity:
    """A quantity with what a report says about it."""

    quantity: Quantity
    labels: list[tuple[str, str]]  # what each component is, and for which rows
    fitted_models: list["FittedModel"]
    notes: list[Note]
    axis: Axis | None = None
    places: dict[str, Place] = field(default_factory=dict)  # the rows' labels, in their parts
    ratios: Bools | None = None  # the components whose intervals are made on the log scale
    no_effect: float | None = None  # of a contrast: 0 or 1
    are_log_ratios: bool = False  # whether each exponential is a ratio, as of a logit's parameters
    regressions: tuple[RegressionRequest, ...] = ()  # those whose coefficients it is made from

    @cached_property
    def names(self) -> list[str]:
        return _distinct([f"{kind}[{rows}]" if rows else kind for kind, rows in self.labels])

    @property
    def units(self) -> SampledUnits:
        """The first model's units; the other models have the same rows and design."""
        return self.fitted_models[0].units

    @property
    def covariance(self) -> Covariance:
        return self.units.covariance

    def standard_errors(self, estimate: Estimate) -> StandardErrors:
        errors = self.covariance.standard_errors(estimate)
        if self.ratios is not None:
            errors = RatioErrors(errors.std_errs, errors.df, self.ratios)
        if estimate.quantile_functions:
            errors = woodruff_errors(errors, estimate)
        return allowing_for_few_events(errors, estimate, self.covariance)

    @property
    def estimators(self) -> list[str]:
        """The names of the estimators in use; empty for a function of theta alone."""
        leaves = self.quantity.leaves
        return list(dict.fromkeys(leaf.estimator for leaf in leaves if not leaf.is_theta))

    @property
    def step_cautions(self) -> list[Note]:
        restated = [m for m in self.fitted_models if self._restates_coefficients(m)]
        return [model.step_caution for model in restated if model.step_caution]

    def warn_of_theta(self, estimate: Estimate, *, is_cautioned: bool) -> None:
        """Issue the warnings about theta of each model whose theta the estimate rests on.

        An estimate that `is_cautioned` has a ModelWarning of its own, and needs no second.
        """
        for model in self.fitted_models:
            if not self.estimators and estimate.inverse_df is not None:
                # If there is no standard error at all, the estimate has its own note for that.
                model.warn_of_std_errs(estimate.inverse_df[np.isfinite(estimate.inverse_df)])
            elif self._resting_on_theta(model):
                restates = self._restates_coefficients(model)
                model.warn_of_theta(with_caution=restates and not is_cautioned)

    def _resting_on_theta(self, model: "FittedModel") -> list[Leaf]:
        """The parts in which no weighted respondents correct an error in the model's theta."""
        return [
            leaf
            for leaf in self.quantity.leaves
            if leaf.population.fit is model.fit
            and ESTIMATORS[leaf.estimator].imputes
            and ESTIMATORS[leaf.estimator].weighting is None
        ]

    def _restates_coefficients(self, model: "FittedModel") -> bool:
        """Whether the quantity merely restates the model's coefficients.

        A function of theta does. So do a regression and at=, which give the model's slopes.
        """
        leaves = self._resting_on_theta(model)
        return any(
            self.regressions or leaf.is_theta or leaf.population.counterfactual for leaf in leaves
        )


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: Specification
    mean: MeanFunction
    fit: Fit
    estimator: str = "full"  # for quantities that name none
    check: bool = True  # whether results are checked against the data
    variance: VarianceArgument | None = None  # of a weighted fit
    assessment: ClassVar[Any] = None  # a subclass of `cautions.Assessment`, for other checks

    @cached_property
    def notes(self) -> list[Note]:
        relies_on_law = ESTIMATORS[self.estimator].is_cautioned
        doubts = dispersion_notes(self.fit, relies_on_law=relies_on_law) if self.check else []
        doubts += dropout_notes(self.fit, self.spec.table) if self.check else []
        return [*self.spec.notes, *self.fit.notes, *doubts]

    @cached_property
    def step_caution(self) -> Note | None:
        return step_caution(self.fit, self.spec.left.text)

    @cached_property
    def said(self) -> set[Note]:
        """The notes already given as warnings, including those from building the model."""
        return set(self.spec.notes)

    def warn_of_fit(self, *, asked_for_step: bool) -> None:
        """Issue the warnings that concern every result. The rest wait until theta is read."""
        for note in self.notes:
            can_wait = isinstance(note, AboutTheta | AboutStdErrors)
            if not can_wait or (asked_for_step and isinstance(note, StepFallback)):
                warn_once([note], self.said)

    def warn_of_theta(self, *, with_caution: bool = True) -> None:
        warn_once((note for note in self.notes if isinstance(note, AboutTheta)), self.said)
        if with_caution and self.check and self.step_caution is not None:
            warn_once([self.step_caution], self.said)

    def warn_of_std_errs(self, inverse_df: Floats | None) -> None:
        """Issue the warnings about theta, and about sparse cells if `inverse_df` shows any."""
        self.warn_of_theta()
        if inverse_df is not None and np.any(inverse_df > 1 / FEW_DEGREES):
            warn_once((note for note in self.notes if isinstance(note, AboutStdErrors)), self.said)

    @cached_property
    def units(self) -> SampledUnits:
        spec, fit, given = self.spec, self.fit, self.spec.arguments.sample_weights
        name = given if isinstance(given, str) else None
        return SampledUnits(
            spec.table, spec.weights, name, fit.covariance, self.response_name, fit.n_cases
        )

    @property
    def further_facts(self) -> list[tuple[str, str]]:
        """What a subclass adds to the head of a summary."""
        return []

    @property
    def scale(self) -> Scale:
        return self.spec.left.scale or IDENTITY

    @property
    def response_name(self) -> str:
        """The response's name: on the original scale, if the left side can be inverted."""
        left = self.spec.left
        return left.text if left.scale is None else str(left.columns[0])

    @property
    def scale_notes(self) -> list[Note]:
        if self.scale is not SQUARE_ROOT or self.share_below_zero <= 0.001:
            return []
        text = (
            f"About {self.share_below_zero:.1%} of the imputed square roots are negative. "
            "Expressions and moments square them; cdf() and quantile() count them as 0."
        )
        return [Note(text)]

    @cached_property
    def share_below_zero(self) -> float:
        """The share of the imputed responses that are negative, on the left side's scale."""
        return self.fit.law.share_below_zero(self.fit)

    def require_same_sample(self, other: "FittedModel", use: str = "stacked") -> None:
        """Raise unless both have the same rows and design, as joining influence values needs."""
        mine, theirs = self.spec.table, other.spec.table
        shared = [name for name in mine.names if name in theirs.names] if mine is not theirs else []
        if not mine.index.equals(theirs.index) or (
            shared and not any(_equal(mine.raw(name), theirs.raw(name)) for name in shared)
        ):
            raise ValueError(f"These results come from different rows, so they cannot be {use}.")
        first, second = self.fit.covariance, other.fit.covariance
        if first.cov_type != second.cov_type or not same_design(first.design, second.design):
            raise ValueError(
                f"To be {use}, results need the same cov_type and the same clusters or design."
            )

    def parameters(self) -> LabelledQuantity:
        """Theta as a quantity, so that its functions stack and resample as functionals do."""
        leaf = Leaf(self._everyone, theta_measure, "full")
        labels, curve = [(name, "") for name in self.fit.method.names], self.fit.sample.curve
        is_log = self.scale.forward is np.log or (
            isinstance(curve, LinkedCurve) and curve.link.name in ("log", "logit", "cloglog")
        )
        are_log_ratios = is_log and self.mean.is_linear
        return LabelledQuantity(leaf, labels, [self], [], are_log_ratios=are_log_ratios)

    def quantity(
        self,
        measure_on: MeasureOn,
        options: Options,
        *,
        any_column: bool = False,
    ) -> LabelledQuantity:
        """A measure for each setting of the covariates, within each group.

        `any_column` lets at= set columns that only the measure reads.
        """
        estimator, exact = self.estimator_and_exact(options)
        groups, populations = self.populations(options, any_column=any_column)
        leaves, labels, notes = [], [], list(groups.notes)
        places, condition = {}, (Coordinate(groups.condition),) if groups.condition else ()
        for setting, population in populations:
            parts = self._by_arm(groups, setting, population, options)
            if not any(applies_to(part, estimator) for _, part in parts):
                require_donors(estimator, setting, parts[0][1])
            measured = measure_on(self, setting.table)
            for run, part in parts:
                named = [label or groups.condition or setting.label for label in run.labels]
                leaves.append(
                    Leaf(
                        part,
                        measured.measure,
                        estimator,
                        exact,
                        setting.table,
                        named,
                        spec=self.spec,
                    )
                )
            for label, place in zip(groups.labels, groups.places, strict=True):
                qualifier = ", ".join(filter(None, (label, groups.condition, setting.label)))
                places[qualifier] = (*place, *condition, *setting.place)
                labels += [(name, qualifier) for name in measured.names]
            notes += [*setting.notes, *measured.notes]
            if self.fit.separation is not None and ESTIMATORS[estimator].imputes:
                notes += undetermined_notes(population)
        if options.get("at") is not None:
            tables = [setting.table for setting, _ in populations]
            notes += held_fixed_notes(self.spec, self.fit, tables, estimator, check=self.check)
        notes = list(dict.fromkeys(notes))
        return LabelledQuantity(Stacked(leaves), labels, [self], notes, measured.axis, places)

    def estimator_and_exact(self, options: Options) -> tuple[str, bool]:
        """The estimator's name, and whether the plain double sum is asked for."""
        if unknown := [name for name in options if name not in Options.__annotations__]:
            known = list(Options.__annotations__)
            raise TypeError(f"Unknown option {unknown[0]!r}. Use one of {known}.")
        estimator = options.get("estimator")
        check_choice("algorithm", algorithm := options.get("algorithm", "auto"), ("auto", "exact"))
        check_choice(
            "estimator", estimator := self.estimator if estimator is None else estimator, ESTIMATORS
        )
        return estimator, algorithm == "exact"

    def populations(
        self, options: Options, *, any_column: bool = False
    ) -> tuple[Groups, list[tuple[Setting, Population]]]:
        """The groups of by= and where=, and their rows at each setting of at=."""
        spec, scope = self.spec, Scope.of_caller()
        by, where, at = options.get("by"), options.get("where"), options.get("at")
        groups, found = read_groups(spec, by, where, scope), []
        variance = self.variance
        further = variance.columns if variance else []
        for setting in read_settings(spec, at, any_column=any_column, further=further):
            table, counterfactual = setting.table, None
            if at is not None:
                seen, would_be = seen_at(spec, table), None
                if where is not None and seen.any():
                    would_be = groups_but_for_setting(spec, table, groups, by, where, scope)
                curve = curve_on(table, spec, self.mean, self.fit)
                there = variance.at_setting(table) if variance else None
                counterfactual = Counterfactual(curve, seen, would_be, there)
            variables = partial(balanced_variables, spec, table, self.variance)
            population = Population(
                self.fit, groups.codes, len(groups.places), counterfactual, variables
            )
            found.append(
                (setting, self._everyone if at is None and groups.codes is None else population)
            )
        return groups, found

    def _by_arm(
        self, groups: Groups, setting: Setting, population: Population, options: Options
    ) -> list[tuple[Groups, Population]]:
        """The population, in parts if by= names the arms: their rows then serve as donors too."""
        whole, where, parts = population.counterfactual, options.get("where"), []
        if whole is None or not whole.seen.any():
            return [(groups, population)]
        runs, rest = within_arms(self.spec, setting.table, groups, options.get("by"))
        if runs[0] is groups:
            return [(groups, population)]
        for run in runs:
            would_be = groups_but_for_setting(
                self.spec, setting.table, run, rest, where, Scope.of_caller()
            )
            own = replace(whole, would_be=would_be)
            part = replace(
                population, codes=run.codes, n_groups=len(run.places), counterfactual=own
            )
            parts.append((run, part))
        return parts

    @cached_property
    def _everyone(self) -> Population:
        """The population of all rows. It is cached, so that its weights are found only once."""
        variables = partial(balanced_variables, self.spec, self.spec.table, self.variance)
        return Population(self.fit, None, 1, None, variables)


def require_donors(estimator: str, setting: Setting, population: Population) -> None:
    if applies_to(population, estimator):
        return
    if not ESTIMATORS[estimator].takes_donors:
        raise UnavailableError(
            f"estimator={estimator!r} needs responses observed at the covariates in at=, and "
            'cannot reweight them to other rows. Use "balanced", "full" or "unweighted".'
        )
    donors = int(population.with_donors.observed.sum())
    assert population.counterfactual is not None
    advice = "Set values that respondents have"
    if (population.counterfactual.seen & population.fit.sample.observed).sum() >= FEWEST_DONORS:
        advice = (
            "Others lie outside where=. Widen it, or if it selects an arm, write it as a "
            'condition on the column that at= sets, as in where="treated == 1 and age > 40"'
        )
    raise UnavailableError(
        f"estimator={estimator!r} needs at least {FEWEST_DONORS} donors (respondents who were "
        f"observed {setting.label}), and finds {donors}. {advice}, or rely on the regression "
        'alone, with estimator="full".'
    )


def _equal(first: Any, second: Any) -> bool:
    """Whether two columns are equal, and not merely the same constant."""
    values = pd.Series(first)
    return values.equals(pd.Series(second)) and values.nunique() > 1


def _distinct(names: Sequence[str]) -> list[str]:
    """The names made distinct: a repeated one gets _2, _3 and so on."""
    seen: Counter[str] = Counter()
    taken, result = set(names), []
    for name in names:
        seen[name] += 1
        unique = name
        if seen[name] > 1:
            while (unique := f"{name}_{seen[name]}") in taken:
                seen[name] += 1
            taken.add(unique)
        result.append(unique)
    return result
