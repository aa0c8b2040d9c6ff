"""Estimates of E h(X, Y), and of contrasts and other functions of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from marreg._limits import with_remedy
from marreg._notes import Note, reasons, warn_once
from marreg._results_base import ResultsBase
from marreg._typing import Floats
from marreg.bootstrap import BootstrapResults
from marreg.bounds import BoundsResults
from marreg.estimators.definitions import ESTIMATORS
from marreg.exceptions import ModelWarning, UnavailableError
from marreg.inference.covariance import StandardErrors
from marreg.inference.delta import delta_method
from marreg.inference.design_effect import design_effects
from marreg.inference.intervals import t_ratios
from marreg.inference.ratios import RatioErrors, to_log_scale
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.deltas import Deltas, read_deltas
from marreg.inputs.requests.transform_argument import read_transform
from marreg.quantities.cautions import caution, narrow_distribution_notes
from marreg.quantities.comparison import Comparison
from marreg.quantities.contrast import Kind, contrasted
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.fixed_effects import other_than_fixed_effects, without_fixed_effects
from marreg.quantities.recipe import Stacked, Transformed, evaluate
from marreg.quantities.regression_quantity import counted_units
from marreg.quantities.resampling import resample
from marreg.quantities.sensitivity import SensitivityTable, sensitivity_table
from marreg.quantities.specification_test import SpecificationTest, specification_test
from marreg.quantities.transformed_ratios import with_ratios_of
from marreg.report import functional_plots as plots
from marreg.report.canvas import MOST_PANELS
from marreg.report.functional_summary import functional_summary, short_comparison
from marreg.report.grid_plot import grid_column, grid_figure
from marreg.report.sensitivity_map import sensitivity_map
from marreg.report.small_samples import curvature_notes, small_sample_notes
from marreg.report.stargazer_support import TableLabels
from marreg.report.summary import Summary
from marreg.report.transform_summary import transform_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FunctionalResults(ResultsBase):
    """The estimates of one or more quantities, with their standard errors and covariance.

    It is returned by ``res.functional``, ``res.mean`` and the like, and by `contrast`, `transform`
    and `marreg.stack`. Members such as `params` are pandas objects even if the data were arrays.

    Attributes
    ----------
    model : object
        Holds ``endog_names`` and ``exog_names``, for table tools such as ``summary_col``.

    Examples
    --------
    >>> import marreg
    >>> air = marreg.datasets.load_airquality()
    >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
    >>> mean = res.mean()
    >>> round(mean.estimate, 1), round(mean.std_err, 1)
    (41.9, 2.8)
    """

    def __init__(self, labelled: LabelledQuantity, parents: Sequence[ResultsBase] = ()) -> None:
        try:
            (estimate,) = evaluate(labelled.quantity)
        except MemoryError as error:
            remedy = "Ask for fewer points, groups or settings at a time."
            raise with_remedy(error, "This estimate", remedy) from None
        if np.isnan(estimate.value).all():
            raise UnavailableError(reasons(estimate.notes))
        is_checked = any(model.check for model in labelled.fitted_models)
        if is_checked and (narrow := narrow_distribution_notes(labelled)):
            labelled = replace(labelled, notes=[*labelled.notes, *narrow])
        super().__init__(estimate, labelled.covariance, labelled.names)
        self._labelled = labelled
        left = labelled.regressions[0].left if labelled.regressions else None
        self.model = TableLabels(left or labelled.units.response_name, list(labelled.names))
        # Warnings that the parent results have already given are not repeated.
        self._said.update(*(parent._said for parent in parents))
        self._said.update(*(model.fit.notes for model in labelled.fitted_models))
        self._warn_of([*labelled.notes, *estimate.notes])
        if is_checked:
            self._warn_of_model(caution(labelled))
        labelled.warn_of_theta(estimate, is_cautioned=self._is_cautioned)

    @property
    def estimator(self) -> str:
        """The estimator's name; several, joined by commas, if a stack mixes them.

        It is empty for a function of theta alone.
        """
        return ", ".join(self._labelled.estimators)

    @property
    def estimate(self) -> Any:
        """The estimate: a float for one quantity, a Series for several."""
        return self._float_or_series(self._estimate.value)

    @property
    def std_err(self) -> Any:
        """The standard error: a float for one quantity, a Series for several."""
        return self._float_or_series(self._std_errs)

    @property
    def numerical_error(self) -> Any:
        """The estimated numerical error in the sum over rows and residuals; 0 if that is exact."""
        return self._float_or_series(self._estimate.error)

    @property
    def design_effect(self) -> Any:
        """The design effect: the variance divided by that under simple random sampling.

        The simple random sample has as many rows as the estimate uses, and is without replacement
        if the design has an ``fpc``. The result is a float for one quantity, and a Series for
        several.
        """
        weights = self._labelled.units.weights
        return self._float_or_series(design_effects(self._estimate, self._covariance, weights))

    @property
    def nobs(self) -> int:
        """The number of rows, with or without a response; for a regression, those in ``where=``."""
        return len(counted_units(self._labelled).table)

    @property
    def nobs_observed(self) -> int:
        """The number of those rows whose response was observed."""
        return counted_units(self._labelled).n_cases

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The influence values, with a row for each observation and a column for each quantity.

        The estimation error of a quantity is approximately the mean of its column.
        """
        index = self._labelled.units.table.index
        return pd.DataFrame(self._influence_values(), index, self._names, copy=False)

    def comparison(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the same quantities by every estimator that applies.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            By estimator, or by quantity and estimator: ``estimate``, ``std_err``, ``ci_lower``,
            ``ci_upper``, and ``variance_ratio`` against ``"full"``. An unavailable estimator has
            NaN in its row, and its reason in ``attrs["unavailable"]``.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.mean().comparison().loc[["full", "aipw"], "estimate"].round(1).tolist()
        [41.9, 41.9]
        """
        self._require_functional("comparison()")
        return self._comparison.frame(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the estimates, the sample sizes, a comparison of estimators and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        Summary
            The report. It prints as text, and converts to HTML, LaTeX and CSV.
        """
        main = without_fixed_effects(self._labelled)
        advice = small_sample_notes(evaluate(main.quantity)[0], self._covariance, main.names)
        advice += self._labelled.step_cautions
        labelled = replace(self._labelled, notes=[*self._labelled.notes, *advice])
        table = self._summary_table(alpha)
        if self._is_about_theta:
            return transform_summary(labelled, self._estimate, table, alpha)
        comparison = short_comparison(labelled)
        doubt = caution(labelled, thorough=comparison is not None)
        self._warn_of_model(doubt)
        return functional_summary(labelled, self._estimate, table, comparison, doubt, alpha)

    def specification_test(self) -> SpecificationTest:
        """Test that ``"full"`` and ``"aipw"`` agree, as they do if the regression model holds.

        Returns
        -------
        SpecificationTest
            With ``statistic``, ``pvalue`` and ``df``. Several quantities are tested jointly.

        Raises
        ------
        UnavailableError
            Where ``"aipw"`` is not defined, as with ``at=``.

        Notes
        -----
        This is a Hausman test. It can detect faults that ``res.diagnostics()`` cannot, such as a
        `by` variable that the model omits. It has little power against heteroskedasticity.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.functional("Ozone > 70").specification_test().pvalue, 1)
        0.2
        """
        self._require_functional("specification_test()")
        return specification_test(self._labelled)

    def contrast(self, *, kind: Kind = "difference", reference: Any = None) -> "FunctionalResults":
        """Compare each setting of ``at=`` with a reference, or if there are none, each group.

        After ``mean(at={"treated": [0, 1]})``, the difference is the average treatment effect
        (ATE), provided that the covariates hold all confounding. With ``where="treated == 1"`` as
        well, it is the effect on the treated (ATT). There is a separate contrast for each quantile
        level, group or other dimension of the result.

        Parameters
        ----------
        kind : {"difference", "ratio", "odds_ratio"}, default "difference"
            A ratio's interval is made on the log scale, and its test is against 1.
        reference : value or dict, optional
            The level to compare with, such as ``"placebo"``; for several columns, a dict of
            values. By default, the first.

        Returns
        -------
        FunctionalResults
            A contrast for each level but the reference.

        Examples
        --------
        >>> import marreg
        >>> nhefs = marreg.datasets.load_nhefs()
        >>> model = marreg.MARNonlinearRegression("wt82_71 ~ qsmk + sex + age + wt71", data=nhefs)
        >>> arms = model.fit("ols").mean(at={"qsmk": [0, 1]}, estimator="balanced")
        >>> arms.contrast().params.round().to_dict()
        {'mean(wt82_71)[qsmk=1 - qsmk=0]': 3.0}
        """
        return FunctionalResults(contrasted(self._labelled, kind, reference), [self])

    def transform(self, g: Any) -> "FunctionalResults":
        """Apply a smooth function to the estimates, by the delta method.

        Parameters
        ----------
        g : str, callable or dict
            An expression in the estimates' names, a function of `params`, or a dict of these.

        Returns
        -------
        FunctionalResults
            The new quantities, with their own comparison table and bootstrap. A product or power
            of ratios is again a ratio: it is tested against 1, with an interval on the log scale.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> moments = res.functional({"EY": "Ozone", "EY2": "Ozone**2"})
        >>> round(moments.transform("sqrt(EY2 - EY**2) / EY").estimate, 3)
        0.775
        """
        return transformed(self._labelled, self, g)

    def bootstrap(
        self, reps: int = 999, rng: Any = None, n_jobs: int | None = None
    ) -> BootstrapResults:
        """Bootstrap the estimates, refitting the model on resampled rows, clusters or PSUs.

        Parameters
        ----------
        reps : int, default 999
            The number of resamples.
        rng : int or numpy.random.Generator, optional
            For one seed, the numbers agree to rounding whatever the number of workers.
        n_jobs : int, optional
            The number of workers, as in joblib; -1 uses every core.

        Returns
        -------
        BootstrapResults
            The replicates, with ``conf_int()`` and ``summary()``.

        Warns
        -----
        InferenceWarning
            If some resamples fail. They are left out, and counted by reason.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.mean().bootstrap(reps=99, rng=1).conf_int().round()
                        0     1
        mean(Ozone)  36.0  48.0
        """
        labelled = without_fixed_effects(self._labelled)  # of which a resample loses some
        kept = other_than_fixed_effects(self._labelled)
        replicates = resample(labelled.quantity, labelled.ratios, reps, rng, n_jobs)
        return BootstrapResults(labelled, self._value[kept], self._std_errs[kept], replicates)

    def sensitivity(
        self, deltas: Any, alpha: float = 0.05, *, null: float | None = None
    ) -> SensitivityTable:
        """Estimate again as if each missing response were delta above what the model imputes.

        This is a delta-adjusted, or tipping-point, analysis for responses that are missing not at
        random (MNAR). A delta of 0 is missing at random.

        Parameters
        ----------
        deltas : float, list, dict or Series
            The shifts, on the scale of the formula's left side, or of a family's link. Each value
            in a list is tried in turn. A dict gives such a list to the rows that meet each
            condition, as in ``{"arm == 'T'": [0, 1, 2]}``, and does not shift the others. A Series
            as long as the data gives each row its own delta, except under ``at=``.
        alpha : float, default 0.05
            One minus the level of the intervals.
        null : float, optional
            The value against which the tipping point is sought: by default 0, or 1 for a ratio.

        Returns
        -------
        SensitivityTable
            A DataFrame of estimates and intervals by delta. Its ``tipping_point`` is the delta
            nearest 0 at which `null` enters or leaves the interval, or NaN if there is none between
            0 and the deltas given.

        Raises
        ------
        UnavailableError
            For ``"complete_case"``, which ignores the missing responses.

        Notes
        -----
        A condition may name a reason for dropping out. Under ``at=``, it is not known which
        responses would be missing at a setting. The rows that really have that setting decide: the
        share of them that lack a response and meet the condition is the share that is shifted.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.mean().sensitivity([-20, 20], null=50).tipping_point, 1)
        10.3
        """
        self._require_functional("sensitivity()")
        deltas = read_deltas(deltas, self._labelled.units.table)
        return self._shifted(deltas, alpha, null)

    def bounds(self, method: Literal["manski", "lee"], *, limits: Any = None) -> BoundsResults:
        """Bound a mean, a share or a difference, without assuming that responses are MAR.

        The bounds use the observed responses, the survey weights and the clusters or design. They
        use neither the regression nor the estimator, and hold under nonrandom attrition (MNAR).

        Parameters
        ----------
        method : {"manski", "lee"}
            ``"manski"`` gives worst-case bounds: it sets every missing value to the lowest possible
            value, and then to the highest. It applies to means, shares and their differences.
            ``"lee"`` is for a difference between randomised arms, from ``by=`` and `contrast`. It
            trims the arm with more responses to the response rate of the other, and bounds the
            effect on those who would respond in either arm.
        limits : (float, float), optional
            For ``"manski"``, the lowest and the highest possible value of what is averaged. A
            share needs none.

        Returns
        -------
        BoundsResults
            With ``lower``, ``upper``, ``summary()``, and Imbens and Manski's ``conf_int()``.

        Raises
        ------
        UnavailableError
            For any other quantity, such as a quantile, a ratio or a result of ``at=``.

        Notes
        -----
        Lee's bounds assume monotonicity: the treatment may make units more likely to respond, or
        less likely, but it must act in the same direction on all of them.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> bounds = res.functional("Ozone > 70").bounds("manski")
        >>> round(bounds.lower, 3), round(bounds.upper, 3)
        (0.163, 0.405)
        """
        return BoundsResults(self._labelled, method, limits)

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> "Figure":
        """Plot the estimates with their intervals.

        A numeric ``at=`` grid or an ordered numeric ``by=`` is drawn as lines with pointwise
        bands. A ``cdf`` or ``quantile`` at four or more points is a curve with its simultaneous
        band. Other groups get a row each, and a quantity without groups a row for each estimator.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        labelled = without_fixed_effects(self._labelled)
        table = self.summary_frame(alpha).loc[labelled.names]
        if (column := grid_column(labelled)) is not None:
            return grid_figure(table, labelled, column, alpha, ax)
        if labelled.axis is not None:
            band = self._limits(alpha, simultaneous=True)
            return plots.curve_figure(self._estimate.value, band, labelled, alpha, ax)
        kinds = {kind for kind, _ in labelled.labels}
        if not self._is_about_theta and len(kinds) == len(table) <= MOST_PANELS:
            comparison = Comparison(labelled, ESTIMATORS)
            self._warn_of(comparison.notes(with_cautions=True))
            return plots.estimator_figure(comparison.frame(alpha), labelled, alpha, ax)
        return plots.group_figure(table, labelled, alpha, ax)

    def plot_sensitivity(
        self, deltas: Any, alpha: float = 0.05, *, null: float | None = None, ax: Any = None
    ) -> "Figure":
        """Plot the curve of `sensitivity`, with its interval and tipping point.

        Parameters
        ----------
        deltas : float, list or dict
            As in `sensitivity`. Two conditions give a map, with the tipping boundary.
        alpha : float, default 0.05
            One minus the level of the intervals.
        null : float, optional
            The value against which the tipping point is sought: by default 0, or 1 for a ratio.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        labelled = without_fixed_effects(self._labelled)
        if len(labelled.names) > MOST_PANELS:
            raise ValueError(
                f"At most {MOST_PANELS} quantities fit in one figure. Plot fewer at a time."
            )
        self._require_functional("plot_sensitivity()")
        given = read_deltas(deltas, self._labelled.units.table)
        table = self._shifted(given.refined(), alpha, null)
        if len(given.grids) == 2:
            return sensitivity_map(table, labelled, alpha, ax)
        return plots.sensitivity_figure(table, labelled, given.names, alpha, ax)

    @cached_property
    def _comparison(self) -> Comparison:
        comparison = Comparison(self._labelled, ESTIMATORS)
        self._warn_of(comparison.notes(with_cautions=True))
        return comparison

    @cached_property
    def _errors(self) -> StandardErrors:
        if not self._is_about_theta:
            return self._labelled.standard_errors(self._estimate)
        errors, ratios = self._errors_of(self._estimate), self._labelled.ratios
        return errors if ratios is None else RatioErrors(errors.std_errs, errors.df, ratios)

    @property
    def _ratios(self) -> Floats:
        """The test statistics. A ratio is tested against 1, on the log scale."""
        if self._labelled.ratios is None:
            return super()._ratios
        return t_ratios(*to_log_scale(self._estimate.value, self._std_errs, self._labelled.ratios))

    def _shifted(self, deltas: Deltas, alpha: float, null: float | None) -> SensitivityTable:
        labelled = without_fixed_effects(self._labelled)
        return sensitivity_table(labelled, deltas, alpha, null, self._said)

    def _warn_of(self, notes: Sequence[Note]) -> None:
        warn_once(notes, self._said)

    def _warn_of_model(self, doubt: Note | None) -> None:
        if doubt is not None and not self._is_cautioned:
            self._warn_of([doubt])

    @property
    def _is_cautioned(self) -> bool:
        return any(note.category is ModelWarning for note in self._said)

    @property
    def _is_about_theta(self) -> bool:
        return not self._labelled.estimators

    def _require_functional(self, method: str) -> None:
        if self._is_about_theta:
            raise UnavailableError(
                f"{method} is about how the missing responses are filled in, and a function of "
                "theta alone comes from the complete cases. Use it on a functional, such as "
                "res.mean(), or check the regression with res.diagnostics()."
            )

    def _float_or_series(self, values: Floats) -> Any:
        return float(values[0]) if len(values) == 1 else self._vector(values)


def transformed(labelled: LabelledQuantity, parent: ResultsBase, g: Any) -> FunctionalResults:
    """The results for g of the quantity that `parent` holds."""
    function, names = read_transform(g, labelled.names, parent._estimate.value, Scope.of_caller())
    quantity = Transformed(labelled.quantity, partial(delta_method, function))
    labels = [(name, "") for name in names]
    labelled = with_ratios_of(function, parent._estimate.value, labelled)
    result = FunctionalResults(
        replace(labelled, quantity=quantity, labels=labels, axis=None), [parent]
    )
    result._warn_of(curvature_notes(result._estimate, result._covariance))
    return result


def stack(*functionals: FunctionalResults) -> FunctionalResults:
    """Join results from the same rows, with their joint covariance.

    Parameters
    ----------
    *functionals : FunctionalResults
        The results to join. They may come from different estimators and models.

    Returns
    -------
    FunctionalResults
        All their quantities, in order. A repeated name gets ``_2``, ``_3``, ...

    Examples
    --------
    >>> import marreg
    >>> air = marreg.datasets.load_airquality()
    >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
    >>> list(marreg.stack(res.mean(), res.std()).params.index)
    ['mean(Ozone)', 'std(Ozone)']
    """
    if not functionals or not all(isinstance(part, FunctionalResults) for part in functionals):
        raise TypeError(
            "stack() takes results such as res.mean() as separate arguments: stack(f1, f2)."
        )
    parts = [part._labelled for part in functionals]
    fitted_models = list(
        dict.fromkeys(fitted_model for part in parts for fitted_model in part.fitted_models)
    )
    for fitted_model in fitted_models[1:]:
        fitted_models[0].require_same_sample(fitted_model)
    ratios = np.concatenate(
        [np.zeros(len(p.labels), bool) if p.ratios is None else p.ratios for p in parts]
    )
    labelled = LabelledQuantity(
        Stacked([part.quantity for part in parts]),
        [label for part in parts for label in part.labels],
        fitted_models,
        list(dict.fromkeys(note for part in parts for note in part.notes)),
        places={label: place for part in parts for label, place in part.places.items()},
        ratios=ratios if ratios.any() else None,
        regressions=tuple(dict.fromkeys(each for part in parts for each in part.regressions)),
        no_effect=parts[0].no_effect if len({part.no_effect for part in parts}) == 1 else None,
    )
    return FunctionalResults(labelled, functionals)


def read_given(given: Any) -> dict[str, LabelledQuantity]:
    example = 'given= takes results by name, as in given={"m": res.quantile(0.5)}'
    if not isinstance(given, Mapping):
        raise TypeError(f"{example}; got a {type(given).__name__}.")
    for name, part in given.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"{example}; {name!r} is not a name that h could use.")
        if not isinstance(part, FunctionalResults):
            raise TypeError(
                f"{example}; {name!r} is a {type(part).__name__}. Pass the result itself, which "
                "carries its error, or write a known number into h."
            )
        if len(part._names) > 1:
            raise ValueError(
                f"given[{name!r}] holds {len(part._names)} estimates. Give each a name of its own; "
                "for a value by group, use where= on both calls and stack the results."
            )
    return {name: part._labelled for name, part in given.items()}
