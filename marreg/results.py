"""The fitted regression."""

import os
from collections.abc import Hashable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from marreg._results_base import ResultsBase
from marreg._typing import Floats
from marreg.fitting.fit import Fit
from marreg.fitting.prediction import Prediction, predict
from marreg.functional import FunctionalResults
from marreg.inference.covariance import StandardErrors
from marreg.inference.influence import Estimate
from marreg.inputs.fit_setup import FitOptions, curve_on
from marreg.inputs.mean_functions import MeanFunction
from marreg.inputs.row_options import missing_covariates
from marreg.quantities.distribution import Cdf, Quantiles
from marreg.quantities.fitted_model import FittedModel, MeasureOn, Options
from marreg.quantities.inequality import Gini
from marreg.quantities.moments import Expectation, Moment, SecondMoments
from marreg.report.diagnostics_table import Diagnostics, diagnostics_table
from marreg.report.fit_plots import diagnostic_figure
from marreg.report.regression_summary import regression_summary
from marreg.report.summary import Summary
from marreg.storage.archive import save_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from marreg.model import MARNonlinearRegression


class MARRegressionResults(ResultsBase):
    """What `MARNonlinearRegression.fit` returns: theta, and the way to every functional.

    As in statsmodels, members are labelled if the data were, and NumPy arrays otherwise.
    """

    def __init__(
        self, model: "MARNonlinearRegression", mean: MeanFunction, fit: Fit, options: FitOptions
    ) -> None:
        self.model = model
        self._fitted, self._options = FittedModel(model._spec, mean, fit), options
        theta = fit.linear_in_theta(fit.theta.params, fit.theta.to_params.T)
        super().__init__(theta, fit.covariance, fit.method.names)

    @property
    def theta_method(self) -> str:
        return self._fitted.fit.method.theta_method

    @property
    def converged(self) -> bool:
        """Whether least squares reached a minimum, by marreg's own check."""
        return self._fitted.fit.theta.converged

    @property
    def nobs_observed(self) -> int:
        """The number of complete cases."""
        return len(self._fitted.fit.residuals)

    @property
    def df_resid(self) -> int:
        return self._fitted.fit.df_resid

    @property
    def fittedvalues(self) -> Any:
        """r(theta, X) on all rows, on the scale of the left side."""
        return self._by_row(self._fitted.fit.fitted.copy())

    @property
    def resid(self) -> Any:
        """The residuals, NaN where the response is missing."""
        return self._by_case(self._fitted.fit.residuals)

    @property
    def el_weights(self) -> Any:
        """The empirical-likelihood weights that centre the residuals; NaN where missing."""
        weights = self._fitted.fit.law.centring
        return self._by_case(np.ones(self.nobs_observed) if weights is None else weights)

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, with any survey weights (of mean 1) and 1 / variance."""
        return self._fitted.fit.ssr

    @property
    def scale(self) -> float:
        """The error variance, ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    @cached_property
    def influence(self) -> Any:
        """Rows by parameters; the estimation error is about the mean of each column."""
        values = self._influence_values()
        if not self._is_labelled:
            return values
        return pd.DataFrame(values, self._fitted.spec.table.index, self._names)

    def predict(self, exog: Any = None) -> Any:
        """The mean on new rows, on the scale of the left side; NaN where a covariate is missing."""
        prediction, index = self._predict(exog, with_errors=False)
        return prediction.mean if index is None else pd.Series(prediction.mean, index)

    def get_prediction(self, exog: Any = None) -> PredictionResults:
        """Predictions with standard errors; see its ``summary_frame()``.

        Its intervals for a new observation assume normal errors; those for the mean do not.
        """
        prediction, index = self._predict(exog, with_errors=True)
        return PredictionResults(
            prediction.mean,
            prediction.mean_variance,
            prediction.error_variance,
            df=self._df,
            dist="t" if self.use_t else "norm",
            row_labels=index,
        )

    def functional(
        self,
        h: Any,
        *,
        estimator: str = "full",
        by: Any = None,
        where: Any = None,
        at: Any = None,
        algorithm: Literal["auto", "exact"] = "auto",
    ) -> FunctionalResults:
        """Estimate E h(X, Y) over all rows, with or without a response.

        Parameters
        ----------
        h : str, callable or dict
            An expression in the data's names, such as ``"Ozone > 70"``; a function ``h(x, y)``
            that works row by row, with y on the scale of the formula's left side; or a dict of
            these, for several quantities with their joint covariance.
        estimator : str
            ``"full"``, ``"unweighted"``, ``"partial"``, ``"partial_unweighted"``, ``"ipw"``,
            ``"hajek"``, ``"aipw"``, ``"complete_case"`` or ``"adaptive"``.
        by : str, list of str or array_like, optional
            Estimate within each group.
        where : str, callable or array_like, optional
            A condition on the covariates that selects the rows to average over.
        at : dict or list of dict, optional
            Set covariates to these values on every row, as Stata's margins does.
        algorithm : {"auto", "exact"}
            ``"exact"`` forces the plain double sum, whose cost is rows times complete cases.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.functional("Ozone > 70.5").estimate, 3)
        0.175
        """
        options = Options(estimator=estimator, by=by, where=where, at=at, algorithm=algorithm)
        measure = partial(Expectation.labelled, h)
        return FunctionalResults(self._fitted.quantity(measure, options, any_column=True))

    def mean(self, **options: Unpack[Options]) -> FunctionalResults:
        """E Y."""
        return self._functional(partial(Moment.labelled, 1), options)

    def moment(self, k: float, **options: Unpack[Options]) -> FunctionalResults:
        """E Y**k, about zero."""
        return self._functional(partial(Moment.labelled, k), options)

    def var(self, **options: Unpack[Options]) -> FunctionalResults:
        """The variance of Y."""
        return self._functional(partial(SecondMoments.of_response, "var"), options)

    def std(self, **options: Unpack[Options]) -> FunctionalResults:
        """The standard deviation of Y."""
        return self._functional(partial(SecondMoments.of_response, "std"), options)

    def covariance(self, column: Hashable, **options: Unpack[Options]) -> FunctionalResults:
        """The covariance of Y with a column."""
        return self._functional(partial(SecondMoments.with_column, "cov", column), options)

    def correlation(self, column: Hashable, **options: Unpack[Options]) -> FunctionalResults:
        """The correlation of Y with a column."""
        return self._functional(partial(SecondMoments.with_column, "corr", column), options)

    def cdf(self, t: Any, **options: Unpack[Options]) -> FunctionalResults:
        """P(Y <= t), for one t or several."""
        return self._functional(partial(Cdf.labelled, t), options)

    def quantile(self, q: Any, **options: Unpack[Options]) -> FunctionalResults:
        """The smallest t with P(Y <= t) >= q, for one q or several."""
        return self._functional(partial(Quantiles.labelled, q), options)

    def gini(self, **options: Unpack[Options]) -> FunctionalResults:
        """The Gini coefficient of Y."""
        return self._functional(Gini.labelled, options)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The report on theta; it has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return regression_summary(self._fitted, self.summary_frame(alpha), alpha)

    def diagnostics(self) -> Diagnostics:
        """Checks of the assumptions, each with its null hypothesis and what to do if it fails.

        The table prints as a summary does; ``summary_frame()`` gives it as a DataFrame.
        """
        return diagnostics_table(self._fitted)

    def plot_diagnostics(self) -> "Figure":
        """The fit, the residuals, their density, score and tails, and the overlap."""
        return diagnostic_figure(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, the model and the fit to a file that `marreg.load` reads."""
        save_results(path, self.model, self._options, self._fitted.fit)

    def _functional(self, measure_on: MeasureOn, options: Options) -> FunctionalResults:
        return FunctionalResults(self._fitted.quantity(measure_on, options))

    def _predict(self, exog: Any, *, with_errors: bool) -> tuple[Prediction, pd.Index | None]:
        fitted_model = self._fitted
        table = fitted_model.spec.table if exog is None else fitted_model.spec.new_table(exog)
        complete, curve = np.ones(len(table), dtype=bool), None
        if exog is not None:
            for rows in missing_covariates(table, fitted_model.mean.covariates.references).values():
                complete &= ~rows
            if complete.any():
                kept = table if complete.all() else table.take(np.flatnonzero(complete))
                curve = curve_on(kept, fitted_model.spec, fitted_model.mean, fitted_model.fit)
        prediction = predict(
            fitted_model.fit, curve, complete, self._covariance if with_errors else None
        )
        return prediction, table.index if table.labelled else None

    @property
    def _df(self) -> float:
        return self.df_resid if self.cov_type == "nonrobust" else super()._df

    def _errors_of(self, estimate: Estimate) -> StandardErrors:
        """With no allowance for skewness: the one-step has its own, and least squares is HC3."""
        std_errs = np.sqrt(self._covariance.variances(estimate))
        return StandardErrors(std_errs, np.full(len(std_errs), float(self._df)))

    @property
    def _is_labelled(self) -> bool:
        return self._fitted.spec.table.labelled

    def _by_row(self, values: Floats) -> Any:
        return pd.Series(values, self._fitted.spec.table.index) if self._is_labelled else values

    def _by_case(self, values: Floats) -> Any:
        by_row = np.full(self.nobs, np.nan)
        by_row[self._fitted.fit.sample.observed] = values
        return self._by_row(by_row)
