"""The fitted regression."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from marreg._notes import Note, collected_warnings, warn_once
from marreg._results_base import ResultsBase
from marreg._typing import Floats
from marreg.exceptions import DataWarning
from marreg.fitting.error_spread import variance_parameters
from marreg.fitting.fit import Fit
from marreg.fitting.prediction import Prediction, predict
from marreg.functional import FunctionalResults, read_given, transformed
from marreg.inference.covariance import StandardErrors, at_most
from marreg.inference.influence import Estimate
from marreg.inputs.requests.curve_grid import CurveLayout
from marreg.inputs.requests.regression_formula import RegressionRequest
from marreg.inputs.specification.fit_setup import FitOptions, curve_on
from marreg.inputs.specification.mean_functions import MeanFunction
from marreg.inputs.specification.row_options import missing_covariates
from marreg.quantities.distribution import Cdf, Quantiles
from marreg.quantities.filling_cautions import filling_cautions
from marreg.quantities.fitted_model import FittedModel, MeasureOn, Options
from marreg.quantities.given import ExpectationGiven
from marreg.quantities.inequality import Gini
from marreg.quantities.moments import Expectation, Moment, SecondMoments
from marreg.quantities.regression_quantity import regression_quantity
from marreg.quantities.totals import Total
from marreg.report.balance_table import BalanceTable
from marreg.report.curve_plot import fit_figure
from marreg.report.diagnostics_table import Diagnostics, diagnostics_table
from marreg.report.family_prediction import FamilyPrediction
from marreg.report.fit_plots import diagnostic_figure
from marreg.report.regression_summary import regression_summary
from marreg.report.stargazer_support import is_read_by_maketables
from marreg.report.summary import Summary
from marreg.storage.archive import save_results
from marreg.storage.zip_file import File

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from marreg.model import MARNonlinearRegression

Class = TypeVar("Class", bound=type)

_UNKNOWN_SPREAD = Note(
    "variance= gives no variance on some of these rows, so their intervals for a new observation "
    'are NaN. Give the rows the columns that variance= uses; under "power" their mean must also '
    "be positive.",
    DataWarning,
)

# Where the left side is one that these methods do not undo, such as log(y + 1).
_ON_ITS_OWN_SCALE = {
    "mean": 'functional("{y}")',
    "total": 'total("{y}")',
    "moment": 'functional("{y}**k")',
    "var": 'functional({{"a": "{y}", "b": "{y}**2"}}).transform("b - a**2")',
    "std": 'functional({{"a": "{y}", "b": "{y}**2"}}).transform("sqrt(b - a**2)")',
    "covariance": "functional() for the moments and transform() to join them",
    "correlation": "functional() for the moments and transform() to join them",
    "cdf": 'functional("{y} <= t")',
    "quantile": "quantile({q}).transform({inverse})",
    "gini": "",
}


_OPTIONS = """\
estimator : str, optional
    How the missing responses are allowed for. The default is the fit's, which is ``"full"``
    unless `fit` was given another.

    - ``"full"`` imputes every row from the regression and its weighted residuals, and
      ``"partial"`` only the rows without a response. ``"unweighted"`` and
      ``"partial_unweighted"`` omit the weights. All four assume that the model is right.
    - ``"balanced"`` corrects the imputations with respondents who are weighted to
      resemble the population, and so holds up where the model is wrong.
    - ``"ipw"`` is inverse probability weighting, and ``"hajek"`` its normalised form.
      ``"aipw"`` is doubly robust, and ``"adaptive"`` lies between it and ``"full"``.
    - ``"complete_case"`` ignores the rows without a response.
by : str, list of str or array_like, optional
    Columns, or a label for each row. There is an estimate for each group.
where : str, callable or array_like, optional
    The rows to average over: an expression in the covariates, a function of x, or a mask.
at : dict or list of dict, optional
    Set covariates to these values on every row, as Stata's ``margins`` does (g-computation).
    A list of values gives an estimate at each. `by` and `where` use the observed covariates.
algorithm : {"auto", "exact"}, default "auto"
    ``"exact"`` evaluates h at every pair of a row and a residual, which is slow on large
    data; ``"auto"`` may approximate that sum. `cdf` and `quantile` are always exact."""


def with_options(text: str) -> Callable[[Class], Class]:
    """Write the options that every functional takes in the place of a docstring's {options}."""

    def documented(cls: Class) -> Class:
        for method in filter(inspect.isfunction, vars(cls).values()):
            method.__doc__ = inspect.cleandoc(method.__doc__ or "").replace("{options}", text)
        return cls

    return documented


def expectation_of(h: Any, given: Any, estimator: str) -> MeasureOn:
    if given is None or (isinstance(given, Mapping) and not given):
        return partial(Expectation.labelled, h)
    return partial(ExpectationGiven.labelled, h, read_given(given), estimator)


def scale_notes(method: str, model: FittedModel) -> list[Note]:
    """A note if the left side is a transformation that `method` does not undo."""
    left, responses = model.spec.left, model.fit.sample.case_response
    if left.scale is not None:
        return []
    return [left.scale_note(method, _ON_ITS_OWN_SCALE[method], responses, model.spec.table)]


@with_options(_OPTIONS)
class MARRegressionResults(ResultsBase):
    """The fitted regression, as `MARNonlinearRegression.fit` returns it.

    It holds the estimated parameters, theta. Its methods, such as `mean`, `quantile` and
    `functional`, estimate *functionals*: features of the distribution of X and Y over all rows,
    with or without a response.

    As in statsmodels, members are pandas objects if the data were, and NumPy arrays otherwise.

    Attributes
    ----------
    model : MARNonlinearRegression
        The model that was fitted.

    Examples
    --------
    >>> import marreg
    >>> air = marreg.datasets.load_airquality()
    >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
    >>> res.nobs, res.nobs_observed
    (153, 116)
    """

    def __init__(
        self, model: "MARNonlinearRegression", mean: MeanFunction, fit: Fit, options: FitOptions
    ) -> None:
        self.model = model
        spec, self._options = model._spec, options
        variance = options.variance_in(spec) if fit.spread else None
        self._fitted = FittedModel(spec, mean, fit, options.estimator, options.check, variance)
        super().__init__(fit.parameters, fit.covariance, fit.method.names)

    @property
    def theta_method(self) -> str:
        """The `theta_method` that `fit` was given."""
        return self._fitted.fit.method.theta_method

    @property
    def converged(self) -> bool:
        """Whether the fit converged, by marreg's own check of the solution."""
        return self._fitted.fit.theta.converged

    @property
    def nobs_observed(self) -> int:
        """The number of complete cases."""
        return self._fitted.fit.n_cases

    @property
    def df_resid(self) -> int:
        """The number of complete cases less the number of estimated parameters."""
        return self._fitted.fit.df_resid

    @property
    def fittedvalues(self) -> Any:
        """The fitted means of all rows, on the scale of the formula's left side."""
        return self._by_row(self._predict(None, with_errors=False)[0].mean)

    @property
    def resid(self) -> Any:
        """The residuals, not standardised; NaN where the response is missing."""
        return self._by_case(self._fitted.fit.residuals)

    @property
    def el_weights(self) -> Any:
        """The empirical-likelihood weights that give the residuals mean zero; NaN where missing."""
        weights = self._fitted.fit.law.centring
        return self._by_case(np.ones(self.nobs_observed) if weights is None else weights)

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, weighted by any survey weights and by 1 / variance.

        The survey weights are scaled to have mean 1.
        """
        return self._fitted.fit.ssr

    @property
    def scale(self) -> float:
        """The error variance, ``ssr / df_resid``; with a family, Pearson's dispersion."""
        return self.ssr / self.df_resid

    @property
    def variance_params(self) -> Any:
        """The estimated parameters of `variance`, whose standard errors are in `summary`.

        Under ``"power"``, the errors' standard deviation is ``sqrt(scale) * mean ** power``. Under
        a formula, these are the coefficients of its logarithm. Otherwise there are none.
        """
        fit = self._fitted.fit
        if fit.spread is None or fit.spread.estimated is None:
            return pd.Series(dtype=float) if self._is_labelled else np.empty(0)
        names, estimate = variance_parameters(fit)
        return pd.Series(estimate.value, names) if self._is_labelled else estimate.value

    @cached_property
    def influence(self) -> Any:
        """The influence values, with a row for each observation and a column for each parameter.

        The estimation error of a parameter is approximately the mean of its column.
        """
        values = self._influence_values()
        if not self._is_labelled:
            return values
        return pd.DataFrame(values, self._fitted.spec.table.index, self._names, copy=False)

    def predict(self, exog: Any = None, *, offset: Any = None, exposure: Any = None) -> Any:
        """Predict the mean, on the scale of the formula's left side.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, in the form in which the model got its covariates. By default, its own rows.
        offset, exposure : float or array_like, optional
            Values that replace the model's. New rows need them if the model's were arrays.

        Returns
        -------
        Series or ndarray
            The predicted mean of each row; NaN where a covariate is missing that the model does not
            fill.

        See Also
        --------
        get_prediction : The same with standard errors.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.predict(air.head(2)).round(1).tolist()
        [29.6, 37.0]
        """
        prediction, index = self._predict(exog, with_errors=False, offset=offset, exposure=exposure)
        return prediction.mean if index is None else pd.Series(prediction.mean, index)

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> PredictionResults:
        """Predict the mean with standard errors, on the scale of the formula's left side.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, in the form in which the model got its covariates. By default, its own rows.
        offset, exposure : float or array_like, optional
            Values that replace the model's. New rows need them if the model's were arrays.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults
            Its ``summary_frame()`` has the predictions and their intervals.

        Notes
        -----
        The intervals for a new observation assume normal errors; those for the mean do not.
        The former widen and narrow with the fit's `variance`, and are NaN, with a warning, on rows
        whose variance is not known. For skewed errors, ``quantile([0.025, 0.975], at=...)`` gives
        prediction limits that do not assume normality.
        """
        prediction, index = self._predict(exog, with_errors=True, offset=offset, exposure=exposure)
        if self._fitted.fit.spread and np.any(
            np.isnan(prediction.error_variance) > np.isnan(prediction.mean)
        ):
            warn_once([_UNKNOWN_SPREAD], self._said)
        family = self._fitted.fit.method.family
        return (partial(FamilyPrediction, family) if family else PredictionResults)(
            prediction.mean,
            prediction.mean_variance,
            prediction.error_variance,
            df=self._df
            if self._fitted.fit.cells is None
            else at_most(prediction.inverse_df, self._df),
            dist="t" if self.use_t else "norm",
            row_labels=index,
        )

    def functional(
        self,
        h: Any,
        *,
        estimator: str | None = None,
        by: Any = None,
        where: Any = None,
        at: Any = None,
        algorithm: Literal["auto", "exact"] = "auto",
        given: Mapping[str, FunctionalResults] | None = None,
    ) -> FunctionalResults:
        r"""Estimate E h(X, Y) over all rows, with or without a response.

        Parameters
        ----------
        h : str, callable or dict
            An expression in the data's names, such as ``"Ozone > 70"``, with the response on its
            original scale; a function ``h(x, y)`` that works row by row, with y on the scale of
            the formula's left side; or a dict of these, for several quantities at once.
        {options}
        given : dict, optional
            Other estimates from the same rows that h depends on, by name, such as
            ``{"m": res.quantile(0.5)}``. An expression uses them by name, and a function takes them
            as further arguments, as in ``lambda x, y, m: y < 0.6 * m``. The standard errors allow
            for their being estimated.

        Returns
        -------
        FunctionalResults
            The estimates with their joint covariance.

        Raises
        ------
        UnavailableError
            If the estimator is not defined for these data or options.

        Notes
        -----
        The default estimator is equation (1.2) of Müller (2009). It imputes every one of the n rows
        from the residuals :math:`e_j` of the m complete cases,

        .. math:: \frac1n \sum_i \frac1m \sum_j w_j \, h(X_i, r(\hat\theta, X_i) + e_j),

        where the weights :math:`w_j` give the residuals mean zero. Standard errors come from the
        influence function in that paper's Theorem 3.3.

        References
        ----------
        Müller, U. U. (2009). Estimating linear functionals in nonlinear regression with responses
        missing at random. *The Annals of Statistics* 37(5A), 2245-2277.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.functional("Ozone > 70.5").estimate, 3)
        0.175
        """
        options = Options(estimator=estimator, by=by, where=where, at=at, algorithm=algorithm)
        measure = expectation_of(h, given, estimator or self._fitted.estimator)
        labelled = self._fitted.quantity(measure, options, any_column=True)
        return FunctionalResults(labelled, list((given or {}).values()))

    def total(
        self,
        h: Any = None,
        *,
        given: Mapping[str, FunctionalResults] | None = None,
        **options: Unpack[Options],
    ) -> FunctionalResults:
        """Estimate the population's total of the response, or of any h(X, Y).

        It is the mean times the sum of the survey weights, so here their scale matters. The
        standard error allows for the sampling error of that sum. Without weights it is the total of
        the population that ``fpc`` implies, or else of the sample. ``"complete_case"`` adds up the
        rows with a response alone.

        Parameters
        ----------
        h : str, callable or dict, optional
            As in `functional`; by default the response, on the scale of `mean`.
        given : dict, optional
            As in `functional`.
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.total("Ozone > 70.5").estimate)
        27
        """
        if h is None:
            if given:
                raise TypeError('given= needs an h that uses it, as in total("y * (y > m)", ...).')
            return self._functional(
                "total", partial(Total.of_response, partial(Moment.labelled, 1)), options
            )
        mean = expectation_of(h, given, options.get("estimator") or self._fitted.estimator)
        measure = partial(Total.labelled, mean)
        labelled = self._fitted.quantity(measure, options, any_column=True)
        return FunctionalResults(labelled, list((given or {}).values()))

    def mean(self, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate the mean of the response, E Y, over all rows.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        See Also
        --------
        functional : Any other expectation, and the formula of the estimator.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.mean().estimate, 1)
        41.9
        >>> res.mean(by="Month", estimator="aipw").params.round(1).tolist()
        [21.8, 40.9, 57.9, 59.2, 29.1]
        """
        return self._functional("mean", partial(Moment.labelled, 1), options)

    def moment(self, k: float, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate a moment about zero, ``E Y**k``.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        k : float
            The power.
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.moment(2).estimate)
        2805
        """
        return self._functional("moment", partial(Moment.labelled, k), options)

    def var(self, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate the variance of the response, with the divisor n.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.var().estimate)
        1052
        """
        return self._functional("var", partial(SecondMoments.of_response, "var"), options)

    def std(self, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate the standard deviation of the response, the square root of `var`.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.std().estimate, 1)
        32.4
        """
        return self._functional("std", partial(SecondMoments.of_response, "std"), options)

    def covariance(self, column: Hashable, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate the covariance of the response with a column.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        column : str
            The name of a numeric column of the data.
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.covariance("Wind").estimate, 1)
        -65.6
        """
        return self._functional(
            "covariance", partial(SecondMoments.with_column, "cov", column), options
        )

    def correlation(self, column: Hashable, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate Pearson's correlation of the response with a column.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        column : str
            The name of a numeric column of the data.
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.correlation("Wind").estimate, 2)
        -0.58
        """
        return self._functional(
            "correlation", partial(SecondMoments.with_column, "corr", column), options
        )

    def cdf(self, t: Any, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate the distribution function, P(Y <= t).

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        t : float or array_like
            One threshold or several.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each t. ``conf_int(simultaneous=True)`` gives a band.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.cdf([20, 60]).params.round(2).tolist()
        [0.25, 0.73]
        """
        return self._functional("cdf", partial(Cdf.labelled, t), options)

    def quantile(self, q: Any, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate quantiles: the smallest t with P(Y <= t) >= q.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        q : float or array_like
            One level or several, between 0 and 1.
        {options}

        Returns
        -------
        FunctionalResults
            An estimate for each q, with their joint covariance.

        Notes
        -----
        The standard error needs a density at the quantile, so there is a warning if many responses
        are tied at the quantile, as rounded ones often are.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.quantile([0.5, 0.9]).params.round(1).tolist()
        [41.6, 81.7]
        """
        return self._functional("quantile", partial(Quantiles.labelled, q), options)

    def gini(self, **options: Unpack[Options]) -> FunctionalResults:
        """Estimate the Gini coefficient, ``E|Y - Y'| / (2 E Y)`` for independent Y and Y'.

        Y is on its original scale if the formula's left side is the log or sqrt of a column alone.

        Parameters
        ----------
        {options}

        Returns
        -------
        FunctionalResults
            The estimate with its standard error, for each group and setting.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("log(Ozone) ~ Temp", data=air).fit("ols")
        >>> round(res.gini().estimate, 2)
        0.43
        """
        return self._functional("gini", Gini.labelled, options)

    def regression(
        self,
        formula: str,
        *,
        family: Any = None,
        quantile: Any = None,
        offset: Any = None,
        exposure: Any = None,
        estimator: str | None = None,
        by: Any = None,
        where: Any = None,
        algorithm: Literal["auto", "exact"] = "auto",
    ) -> FunctionalResults:
        """Estimate the coefficients that a regression would have if no response were missing.

        The fitted model is the imputation model, and `formula` is the analysis model. The analysis
        model can have fewer terms, and need not be right: its coefficients are then those of the
        best approximation.

        Parameters
        ----------
        formula : str
            As in statsmodels. The left side is any expression in the response, such as
            ``"np.log(y)"``, ``"I(y - baseline)"`` or ``"I(y > 620)"``.
        family : str or statsmodels family, optional
            ``"binomial"`` for a logit, ``"poisson"``, or one of those from statsmodels with its
            link, such as ``Binomial(links.Probit())``. The default is least squares, whatever the
            model's own family is.
        quantile : float or list of float, optional
            The level or levels of a quantile regression, between 0 and 1.
        offset, exposure : str or array_like, optional
            As for the model, whose own are no part of the regression. Not with `quantile`.
        estimator : str, optional
            As in `functional`. ``"balanced"`` balances the regression's variables too.
        by : str, list of str or array_like, optional
            Columns, or a label for each row: a regression within each group.
        where : str, callable or array_like, optional
            The rows of the regression: an expression in the covariates, a function of x, or a mask.
        algorithm : {"auto", "exact"}, default "auto"
            As in `functional`.

        Returns
        -------
        FunctionalResults
            The coefficients under patsy's names, with any group or level in brackets. If a term has
            20 or more coefficients, as fixed effects do, the summary gives them a single line, and
            plots and `sensitivity` leave them out.

        Raises
        ------
        IdentificationError
            If the terms are collinear, or a level has no observed response.

        Warns
        -----
        ModelWarning
            If the estimator relies on the imputation model, as ``"full"`` does, and that model
            omits a term of the regression.

        Examples
        --------
        >>> import marreg
        >>> nhefs = marreg.datasets.load_nhefs()
        >>> model = marreg.MARNonlinearRegression("wt82_71 ~ qsmk + sex + age + wt71", data=nhefs)
        >>> res = model.fit("ols", estimator="balanced")
        >>> res.regression("wt82_71 ~ qsmk + sex").params[1:].round(1).to_dict()
        {'qsmk': 2.4, 'sex': -0.2}
        """
        request = RegressionRequest.read(formula, family, quantile)
        options = Options(estimator=estimator, by=by, where=where, algorithm=algorithm)
        offsets = {"offset": offset, "exposure": exposure}
        return FunctionalResults(regression_quantity(self._fitted, request, options, offsets))

    def transform(self, g: Any) -> FunctionalResults:
        """Apply a smooth function to theta, by the delta method.

        Parameters
        ----------
        g : str, callable or dict
            An expression in the parameters' names as they are printed, such as
            ``"K[treated] / K[untreated]"``; a function of `params`; or a dict of these.

        Returns
        -------
        FunctionalResults
            It can be bootstrapped, and stacked with functionals.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("np.log(Ozone) ~ Temp", data=air).fit("ols")
        >>> round(res.transform({"degrees to double": "log(2) / Temp"}).estimate, 1)
        10.3
        """
        warn_once(filling_cautions(self._fitted), self._fitted.said)
        return transformed(self._fitted.parameters(), self, g)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the estimated parameters, the sample sizes and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        Summary
            The report. It prints as text, and converts to HTML, LaTeX and CSV.
        """
        self._warn_of_coefficients()
        warn_once(self._covariance_notes, self._said)
        with collected_warnings():  # a note below the table says which standard errors are missing
            table = self._summary_table(alpha)
        return regression_summary(self._fitted, table, alpha)

    def diagnostics(self) -> Diagnostics:
        """Check the assumptions about the mean function, the errors and the missingness.

        Returns
        -------
        Diagnostics
            Each check with its null hypothesis, its verdict and what to do if it fails. It prints
            as a summary does.

        Notes
        -----
        No check can tell whether responses are missing at random (MAR) or not (MNAR); see
        `FunctionalResults.sensitivity`.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.diagnostics().summary_frame().loc["mean function", "verdict"]
        'fails'
        """
        return diagnostics_table(self._fitted)

    def plot_fit(
        self,
        x: Hashable | None = None,
        *,
        by: Any = None,
        logx: bool = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Plot the data, the fitted curve with its band, and ticks where responses are missing.

        The curve is on the scale of the formula's left side. Other covariates are held at their
        median, or their most common level, in each group. If `variance` says how the spread
        changes along the curve, dashed lines show the limits of `get_prediction` for a response.

        Parameters
        ----------
        x : str, optional
            The covariate on the horizontal axis. It is needed if several are numeric.
        by : str, list of str or array_like, optional
            A curve and a colour for each group. The default is the model's categories, if they
            are few; ``by=[]`` draws one curve.
        logx : bool, default False
            A logarithmic axis. Zeros are drawn at its left end, on a short linear stretch.
        alpha : float, default 0.05
            One minus the level of the band, which is for the mean and is pointwise.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        layout = CurveLayout.read(self._fitted.spec, x, by)
        self._fitted.warn_of_theta()
        return fit_figure(self._fitted, layout, self._df, alpha, logx, ax)

    def balance(self, *, by: Any = None, where: Any = None, at: Any = None) -> BalanceTable:
        """Show how closely ``estimator="balanced"`` makes the respondents resemble the population.

        Parameters
        ----------
        by, where, at : optional
            As in `functional`. With `at`, the respondents of each arm are compared with the target
            population.

        Returns
        -------
        BalanceTable
            Each covariate before and after weighting, the effective sample size and the largest
            weight. It can be printed and plotted, and holds the ``weights``.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(float(res.balance().weights.sum()))
        153
        """
        return BalanceTable(self._fitted, Options(by=by, where=where, at=at))

    def plot_diagnostics(self) -> "Figure":
        """Plot the fit, the residuals and their distribution, and the overlap.

        A panel that would have nothing to show is left out.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        return diagnostic_figure(self._fitted)

    def save(self, path: File) -> None:
        """Write the data, the model and the fit to a file that `marreg.load` reads.

        Parameters
        ----------
        path : str or path-like or file object
            The file to write. An existing file is overwritten, and keeps its permissions and links.
            A file object must be binary, and is left open.

        Notes
        -----
        The file opens in every later version of marreg. It holds every column of the data, so drop
        confidential ones before you build the model.
        """
        save_results(path, self.model, self._options, self._fitted.fit)

    def _functional(
        self, method: str, measure_on: MeasureOn, options: Options
    ) -> FunctionalResults:
        labelled = self._fitted.quantity(measure_on, options)
        labelled.notes.extend(scale_notes(method, self._fitted))
        return FunctionalResults(labelled)

    def _combination(self, value: Floats, matrix: Floats) -> Estimate:
        """Linear combinations of theta, which may be precise although the parameters are not.

        Two common levels can be compared well even if each is measured from a rare reference level.
        """
        fit = self._fitted.fit
        combination = fit.linear_in_theta(value, (matrix @ fit.theta.to_params).T)
        self._warn_of_coefficients()
        self._fitted.warn_of_std_errs(combination.inverse_df)
        return combination

    # Every member that shows theta goes through `_combination`, `_predict` or one of these three.

    @property
    def _value(self) -> Floats:
        self._warn_of_coefficients()
        return super()._value

    @cached_property
    def _errors(self) -> StandardErrors:
        self._warn_of_coefficients()
        self._fitted.warn_of_std_errs(self._estimate.inverse_df)
        return super()._errors

    @cached_property
    def _cov(self) -> Floats:
        self._warn_of_coefficients()
        self._fitted.warn_of_std_errs(self._estimate.inverse_df)
        return super()._cov

    def _warn_of_coefficients(self) -> None:
        self._fitted.warn_of_theta()
        warn_once(filling_cautions(self._fitted), self._fitted.said)

    def _predict(
        self, exog: Any, *, with_errors: bool, **offsets: Any
    ) -> tuple[Prediction, pd.Index | None]:
        fitted_model = self._fitted
        spec, is_new = fitted_model.spec, any(v is not None for v in (exog, *offsets.values()))
        table = spec.new_table(exog, **offsets) if is_new else spec.table
        complete, curve, variance = np.ones(len(table), dtype=bool), None, None
        if is_new:
            unfilled = [ref for ref in spec.mean.references(table) if ref.column not in spec.gaps]
            for rows in missing_covariates(table, unfilled).values():
                complete &= ~rows
            if complete.any():
                kept = table if complete.all() else table.take(np.flatnonzero(complete))
                curve = curve_on(kept, spec, fitted_model.mean, fitted_model.fit)
                if with_errors and fitted_model.variance:
                    variance = fitted_model.variance.on_new_rows(kept)
        prediction = predict(
            fitted_model.fit, curve, complete, self._covariance if with_errors else None, variance
        )
        fitted_model.warn_of_std_errs(prediction.inverse_df)
        return prediction, table.index if table.labelled else None

    @property
    def _ratios(self) -> Floats:
        """The t statistics; under theta_method="fixed", infinite or (for an estimate of 0) 0."""
        if self._fitted.fit.method.theta_method != "fixed":
            return super()._ratios
        return np.where(self._value == 0, 0.0, np.copysign(np.inf, self._value))

    @property
    def _is_about_theta(self) -> bool:
        return True

    @property
    def _is_labelled(self) -> bool:
        return self._fitted.spec.table.labelled or is_read_by_maketables()

    def _by_row(self, values: Floats) -> Any:
        return pd.Series(values, self._fitted.spec.table.index) if self._is_labelled else values

    def _by_case(self, values: Floats) -> Any:
        by_row = np.full(self.nobs, np.nan)
        by_row[self._fitted.fit.sample.observed] = values
        return self._by_row(by_row)
