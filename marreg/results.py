"""The fitted regression."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from marreg._functionals import Functionals
from marreg._results_base import Estimates
from marreg._typing import Floats
from marreg.fitting.fit import Fit
from marreg.fitting.prediction import Prediction, predict
from marreg.inference.covariance import Spread
from marreg.inference.influence import Estimate
from marreg.inputs.fit_setup import FitOptions, curve_on
from marreg.inputs.mean_functions import MeanFunction
from marreg.inputs.row_options import missing_covariates
from marreg.quantities.fitted_model import Source
from marreg.report.diagnostics_table import Diagnostics, diagnostics_table
from marreg.report.fit_plots import diagnostic_figure
from marreg.report.regression_summary import regression_summary
from marreg.report.summary import Summary
from marreg.storage.archive import save_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from marreg.model import MARNonlinearRegression


class MARRegressionResults(Functionals, Estimates):
    """What `MARNonlinearRegression.fit` returns: theta, and the way to every functional.

    As in statsmodels, members are labelled if the data were, and NumPy arrays otherwise.
    """

    def __init__(
        self, model: "MARNonlinearRegression", mean: MeanFunction, fit: Fit, options: FitOptions
    ) -> None:
        self.model = model
        self._source, self._options = Source(model._spec, mean, fit), options
        theta = fit.linear_in_theta(fit.theta.params, fit.theta.to_params.T)
        super().__init__(theta, self._source.covariance, fit.method.names)

    @property
    def theta_method(self) -> str:
        return self._source.fit.method.theta_method

    @property
    def converged(self) -> bool:
        """Whether least squares reached a minimum, by marreg's own check."""
        return self._source.fit.theta.converged

    @property
    def nobs_observed(self) -> int:
        """The number of complete cases."""
        return len(self._source.fit.residuals)

    @property
    def df_resid(self) -> int:
        return self._source.fit.df_resid

    @property
    def fittedvalues(self) -> Any:
        """r(theta, X) on all rows, on the scale of the left side."""
        return self._by_row(self._source.fit.fitted.copy())

    @property
    def resid(self) -> Any:
        """The residuals, NaN where the response is missing."""
        return self._by_case(self._source.fit.residuals)

    @property
    def el_weights(self) -> Any:
        """The empirical-likelihood weights that centre the residuals; NaN where missing."""
        weights = self._source.fit.centring
        return self._by_case(np.ones(self.nobs_observed) if weights is None else weights)

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, with any survey weights (of mean 1) and 1 / variance."""
        return self._source.fit.ssr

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
        return pd.DataFrame(values, self._source.spec.table.index, self._names)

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

    def summary(self, alpha: float = 0.05) -> Summary:
        """The report on theta; it has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return regression_summary(self._source, self.summary_frame(alpha), alpha)

    def diagnostics(self) -> Diagnostics:
        """Checks of the assumptions, each with its null hypothesis and what to do if it fails.

        The table prints as a summary does; ``summary_frame()`` gives it as a DataFrame.
        """
        return diagnostics_table(self._source)

    def plot_diagnostics(self) -> "Figure":
        """The fit, the residuals, their density, score and tails, and the overlap."""
        return diagnostic_figure(self._source)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, the model and the fit to a file that `marreg.load` reads."""
        save_results(path, self.model, self._options, self._source.fit)

    def _predict(self, exog: Any, *, with_errors: bool) -> tuple[Prediction, pd.Index | None]:
        source = self._source
        table = source.spec.table if exog is None else source.spec.new_table(exog)
        complete, curve = np.ones(len(table), dtype=bool), None
        if exog is not None:
            for rows in missing_covariates(table, source.mean.covariates.references).values():
                complete &= ~rows
            if complete.any():
                kept = table if complete.all() else table.take(np.flatnonzero(complete))
                curve = curve_on(kept, source.spec, source.mean, source.fit)
        prediction = predict(
            source.fit, curve, complete, source.covariance if with_errors else None
        )
        return prediction, table.index if table.labelled else None

    @property
    def _df(self) -> float:
        return self.df_resid if self.cov_type == "nonrobust" else super()._df

    def _spread_of(self, estimate: Estimate) -> Spread:
        """With no allowance for skewness: the one-step has its own, and least squares is HC3."""
        std_errs = np.sqrt(self._covariance.variances(estimate))
        return Spread(std_errs, np.full(len(std_errs), float(self._df)))

    @property
    def _is_labelled(self) -> bool:
        return self._source.spec.table.labelled

    def _by_row(self, values: Floats) -> Any:
        return pd.Series(values, self._source.spec.table.index) if self._is_labelled else values

    def _by_case(self, values: Floats) -> Any:
        by_row = np.full(self.nobs, np.nan)
        by_row[self._source.fit.sample.observed] = values
        return self._by_row(by_row)
