"""The fitted model over visits."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from marreg._notes import Note, warn_once
from marreg._results_base import ResultsBase
from marreg._typing import Floats
from marreg.functional import FunctionalResults, transformed
from marreg.inference.covariance import StandardErrors
from marreg.inference.influence import Estimate
from marreg.inputs.requests.regression_formula import RegressionRequest
from marreg.longitudinal.fitted_visits import FittedVisits, VisitOptions
from marreg.longitudinal.patterns import Patterns
from marreg.longitudinal.reading.assumptions import read_assumption
from marreg.longitudinal.saved_visits import save_visits
from marreg.longitudinal.visit_regression import regression_at_visits
from marreg.longitudinal.visit_reports import VisitBalance, visits_summary
from marreg.quantities.distribution import Cdf, Quantiles
from marreg.quantities.filling_cautions import filling_cautions
from marreg.quantities.fitted_model import MeasureOn
from marreg.quantities.inequality import Gini
from marreg.quantities.moments import Expectation, Moment, SecondMoments
from marreg.quantities.recipe import evaluate
from marreg.quantities.totals import Total
from marreg.report.balance_table import BalanceTable
from marreg.report.grid_plot import grid_figure
from marreg.report.summary import Summary
from marreg.results import expectation_of, scale_notes, with_options
from marreg.storage.zip_file import File

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from marreg.longitudinal.longitudinal_model import MARLongitudinalRegression

_MOST_ARMS = 7
_OPTIONS = """\
estimator : {"full", "balanced", "ipw", "complete_case"}, optional
    ``"full"`` imputes each missing response from the mixed model. ``"balanced"`` corrects it
    with those who stay, weighted visit by visit to resemble those who leave. ``"ipw"`` weights
    by logistic regressions for staying, and ``"complete_case"`` uses only those who are seen at
    the visit. The default is the fit's.
by : str, list of str or array_like, optional
    Columns that describe the subjects: estimate within each group.
where : str, callable or array_like, optional
    The subjects to average over: an expression in such columns, a function of x, or a mask.
at : dict or list of dict, optional
    Set baseline covariates to these values for every subject. A list of values gives an
    estimate at each. Earlier visits are never held fixed, since the treatment has acted on them.
algorithm : {"auto", "exact"}, default "auto"
    ``"exact"`` evaluates h on the whole grid of the error distribution, not on a summary of it.
visit : value or list, optional
    One visit or several, as the data write them. By default, all."""


@with_options(_OPTIONS)
class MARLongitudinalResults(ResultsBase):
    """The fitted mixed model, as `MARLongitudinalRegression.fit` returns it.

    `params` has each visit's coefficients, under names such as ``arm[week=8]``. The units are the
    subjects, so `nobs` counts them. Methods such as `mean` and `quantile` estimate other quantities
    at each visit, over all subjects.

    Attributes
    ----------
    model : MARLongitudinalRegression
        The model that was fitted.
    """

    def __init__(self, model: "MARLongitudinalRegression", fitted: FittedVisits) -> None:
        self.model, self._fitted, parameters = model, fitted, fitted.parameters()
        super().__init__(evaluate(parameters.quantity)[0], parameters.covariance, parameters.names)

    @property
    def converged(self) -> bool:
        """Whether the fit converged. Only intermittent missing visits make it iterate."""
        return self._fitted.scores.model.parameters.converged

    @property
    def nobs_observed(self) -> int:
        """The number of observed responses, at all visits together."""
        return self._fitted.models[-1].units.n_cases

    def functional(
        self,
        h: Any,
        *,
        given: Mapping[str, FunctionalResults] | None = None,
        **options: Unpack[VisitOptions],
    ) -> FunctionalResults:
        """Estimate E h(X, Y) over all subjects, where Y is the response at a visit.

        Parameters
        ----------
        h : str, callable or dict
            As in `MARRegressionResults.functional`, such as ``"change <= -10"``. It may read any
            column that describes the subjects.
        given : dict, optional
            Other estimates that h depends on, by name, such as ``{"m": res.mean(visit=1)}``.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        measure = expectation_of(h, given, options.get("estimator") or self._fitted.estimator)
        labelled = self._fitted.quantity(measure, options, any_column=True)
        return FunctionalResults(labelled, list((given or {}).values()))

    def total(self, h: Any = None, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the population's total of the response, or of any h(X, Y).

        Parameters
        ----------
        h : str, callable or dict, optional
            As in `functional`; by default the response.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        if h is None:
            total = partial(Total.of_response, partial(Moment.labelled, 1))
            return self._functional("total", total, options)
        total = partial(Total.labelled, partial(Expectation.labelled, h))
        return FunctionalResults(self._fitted.quantity(total, options, any_column=True))

    def mean(self, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the mean of the response over all subjects, seen or not.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("mean", partial(Moment.labelled, 1), options)

    def moment(self, k: float, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate a moment about zero, ``E Y**k``.

        Parameters
        ----------
        k : float
            The power.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("moment", partial(Moment.labelled, k), options)

    def var(self, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the variance of the response, with the divisor n.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("var", partial(SecondMoments.of_response, "var"), options)

    def std(self, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the standard deviation of the response, the square root of `var`.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("std", partial(SecondMoments.of_response, "std"), options)

    def covariance(self, column: Hashable, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the covariance of the response with a column.

        Parameters
        ----------
        column : str
            The name of a numeric column that describes the subjects.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional(
            "covariance", partial(SecondMoments.with_column, "cov", column), options
        )

    def correlation(self, column: Hashable, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate Pearson's correlation of the response with a column.

        Parameters
        ----------
        column : str
            The name of a numeric column that describes the subjects.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional(
            "correlation", partial(SecondMoments.with_column, "corr", column), options
        )

    def cdf(self, t: Any, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the distribution function, P(Y <= t).

        Parameters
        ----------
        t : float or array_like
            One threshold or several.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("cdf", partial(Cdf.labelled, t), options)

    def quantile(self, q: Any, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate quantiles of the response.

        Parameters
        ----------
        q : float or array_like
            One level or several, between 0 and 1.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("quantile", partial(Quantiles.labelled, q), options)

    def gini(self, **options: Unpack[VisitOptions]) -> FunctionalResults:
        """Estimate the Gini coefficient of the response.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each visit, group and setting, with their joint covariance.
        """
        return self._functional("gini", Gini.labelled, options)

    def regression(
        self,
        formula: str,
        *,
        family: Any = None,
        quantile: Any = None,
        **options: Unpack[VisitOptions],
    ) -> FunctionalResults:
        """Estimate the coefficients that a regression at a visit would have if nobody were missing.

        Parameters
        ----------
        formula : str
            As in `MARRegressionResults.regression`: any expression in the response on the left, and
            columns that describe the subjects on the right.
        family : str or statsmodels family, optional
            ``"binomial"`` for a logit, or ``"poisson"``. The default is least squares.
        quantile : float or list of float, optional
            The level or levels of a quantile regression.
        estimator, by, where, at, algorithm, visit : optional
            As in `functional`, but `at` is refused: put the treatment in the formula.

        Returns
        -------
        FunctionalResults
            The coefficients under patsy's names. The visit follows in brackets, unless `visit` is a
            single value.
        """
        request = RegressionRequest.read(formula, family, quantile)
        return FunctionalResults(regression_at_visits(self._fitted, request, options))

    def assuming(
        self, assumption: Any, *, reference: Any = None, anchored: bool = False
    ) -> "MARLongitudinalResults":
        """Analyse the same fit under a reference-based assumption about those who drop out.

        Parameters
        ----------
        assumption : str or dict
            What a subject's mean response does after their last visit. Under
            ``"jump_to_reference"`` (J2R) it becomes that of the reference arm. Under
            ``"copy_increments"`` (CIR) it runs parallel to that. Under ``"copy_reference"`` (CR) it
            was the reference arm's throughout. These are assumptions of missing not at random
            (MNAR); ``"mar"`` is missing at random. A dict gives an assumption to the dropouts who
            meet each condition, as in ``{"reason == 'adverse'": "copy_reference"}``, and leaves the
            others missing at random.
        reference : dict
            The reference arm, such as ``{"arm": "placebo"}``.
        anchored : bool, default False
            Whether standard errors are information-anchored, and so about as large as under MAR.
            By default they are frequentist, like the jackknife's, and often smaller.

        Returns
        -------
        MARLongitudinalResults
            Results with the same methods. Their coefficients are those of least squares on the
            imputed responses. Any earlier assumption is replaced.

        Notes
        -----
        An intermittent missing visit, after which the subject returns, stays missing at random.
        """
        if not isinstance(anchored, bool | np.bool_):
            raise TypeError(f"anchored must be True or False; got {anchored!r}.")
        fitted = self._fitted
        found = read_assumption(assumption, reference, fitted.long.spec, fitted.models[-1].fit)
        if found is not None and anchored:
            found = found.anchored(fitted.scores.model)
        under = FittedVisits(fitted.long, fitted.scores, found, fitted.options)
        return MARLongitudinalResults(self.model, under)

    def transform(self, g: Any) -> FunctionalResults:
        """Apply a smooth function to the coefficients, by the delta method.

        Parameters
        ----------
        g : str, callable or dict
            An expression in their names as `params` has them, a function of `params`, or a dict.

        Returns
        -------
        FunctionalResults
            It can be bootstrapped, and stacked with other quantities.
        """
        warn_once(self._cautions, self._said)
        return transformed(self._fitted.parameters(), self, g)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report each visit's counts and coefficients, and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        Summary
            The report. It prints as text, and converts to HTML, LaTeX and CSV.
        """
        cautions = [*self._cautions, *self._covariance_notes]
        return visits_summary(self._fitted, self._summary_table(alpha), cautions, alpha)

    def patterns(self, *, by: Any = None) -> Patterns:
        """Count the subjects by the visits at which they were seen.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            Count within each of these groups, such as the arms.

        Returns
        -------
        Patterns
            The counts. They can be printed and plotted, and ``summary_frame()`` returns them.
        """
        return Patterns(self._fitted, by)

    def balance(
        self, *, by: Any = None, where: Any = None, at: Any = None, visit: Any = None
    ) -> BalanceTable:
        """Show how closely ``"balanced"`` makes those who stay resemble those at risk of dropout.

        Parameters
        ----------
        by, where, at, visit : optional
            As in `functional`.

        Returns
        -------
        BalanceTable
            A table for each step of the weighting that leads to these visits. Its ``weights`` have
            a row for each subject, and a column for each visit and setting.
        """
        return VisitBalance(self._fitted, VisitOptions(by=by, where=where, at=at, visit=visit))

    def plot(self, alpha: float = 0.05, *, by: Any = None, ax: Any = None) -> "Figure":
        """Plot each arm's mean response over the visits, with its intervals.

        For other paths, plot a quantity, as in ``res.mean(at={"arm": [0, 1]}).contrast().plot()``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals, which hold visit by visit.
        by : str, list of str or array_like, optional
            A path for each group. The default is the formula's first covariate that has few values;
            ``by=[]`` draws one path.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        long = self._fitted.long
        if by is None:
            columns = {
                name: pd.Series(long.spec.table.raw(name)) for name in long.spec.covariate_names
            }
            by = next(
                (n for n, c in columns.items() if c.nunique() <= _MOST_ARMS and c.notna().all()),
                None,
            )
        means = self.mean(by=by)
        return grid_figure(
            means.summary_frame(alpha), means._labelled, str(long.visits.column), alpha, ax
        )

    def save(self, path: File) -> None:
        """Write the data, the model, the fit and any assumption to a file that `marreg.load` reads.

        Parameters
        ----------
        path : str or path-like or file object
            The file to write, as in `MARRegressionResults.save`. It holds every column of the data.
        """
        save_visits(path, self._fitted)

    def _functional(
        self, method: str, measure_on: MeasureOn, options: VisitOptions
    ) -> FunctionalResults:
        labelled = self._fitted.quantity(measure_on, options)
        labelled.notes.extend(scale_notes(method, labelled.fitted_models[0]))
        return FunctionalResults(labelled)

    @property
    def _cautions(self) -> list[Note]:
        """For whoever reads the coefficients, through `_value` or `_errors_of`."""
        return filling_cautions(self._fitted.models[-1])

    @property
    def _value(self) -> Floats:
        warn_once(self._cautions, self._said)
        return super()._value

    def _errors_of(self, estimate: Estimate) -> StandardErrors:
        warn_once(self._cautions, self._said)
        return super()._errors_of(estimate)

    @property
    def _is_about_theta(self) -> bool:
        return True
