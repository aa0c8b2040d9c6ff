"""The model: Y = r(theta, X) + e, with Y missing at random."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from marreg._messages import check_choice
from marreg._notes import in_replicate, warn_of
from marreg._wide_matrix import finite_rows
from marreg.estimators.definitions import ESTIMATORS
from marreg.fitting.fit import Fit
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method, Theta, ThetaMethod
from marreg.inference.covariance import CovType
from marreg.inputs.data.frames import snapshot
from marreg.inputs.formulas.callables import frozen, read_only
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.specification.design_options import copied_keywords
from marreg.inputs.specification.fit_setup import (
    FitOptions,
    checked_curve,
    is_row_wise,
    parameter_names,
    read_fit,
    read_parameters,
)
from marreg.inputs.specification.mean_functions import MeanFunction
from marreg.inputs.specification.model_spec import Arguments, Specification
from marreg.inputs.specification.user_curves import FunctionCurve
from marreg.inputs.specification.variance_argument import variables_in
from marreg.longitudinal.longitudinal_model import MARLongitudinalRegression
from marreg.longitudinal.saved_visits import load_visits
from marreg.results import MARRegressionResults
from marreg.storage.archive import load_results
from marreg.storage.pickling import PicklesFunctions
from marreg.storage.zip_file import File

_MANY_ROWS = 20_000


class MARNonlinearRegression(PicklesFunctions):
    """Regression with errors independent of the covariates and responses missing at random.

    The model is ``Y = r(theta, X) + e``, where the mean function r is linear or nonlinear in the
    parameters theta. Missing at random (MAR) means that, given X, whether Y is observed does not
    depend on Y. Theta is estimated from the complete cases, the rows with a response. The other
    rows are kept: they are part of the population that ``fit().mean()`` and the other functionals
    describe.

    Parameters
    ----------
    endog : array_like or str
        The response, NaN where it is missing; or a formula, as in `from_formula`.
    exog : array_like, optional
        The covariates. Without `func`, the mean is ``exog @ params``; no constant is added.
    data : DataFrame, optional
        For a formula: a pandas or polars frame, a pyarrow table or a dict of columns.
    func, jac : callable, optional
        The mean function ``func(params, exog)``, and its Jacobian with a column for each parameter.
        Both are called with NumPy arrays. A subclass may define ``_predict(self, params)`` and
        ``jac_predict`` instead.
    start_params : dict or array_like, optional
        Start values. A dict names the parameters of a nonlinear formula. A parameter that differs
        by group, written ``Vm[state]`` in the formula, takes one value, or a list or dict by level.
    param_names : list of str, optional
        Names of the parameters. Without `start_params`, start values are searched for.
    bounds : dict or tuple, optional
        ``{name: (lower, upper)}`` or ``(lower, upper)``; None means no limit. A parameter by
        group takes one pair, or a list or dict of pairs by level. Equal bounds fix a parameter.
    observed : array_like or str, optional
        An indicator, or the name of its column, that is 1 where the response was observed. Use it
        if missing responses are coded as numbers. By default, every response that is not missing
        counts as observed.
    missing : {"raise", "indicator", "drop"}, default "raise"
        What to do with rows that lack a covariate. ``"indicator"`` keeps them: a numeric covariate
        is filled in and gets an indicator, ``missing(x)``, and a factor gets the level
        ``(missing)``. That is valid for predicting the response and for baseline covariates in a
        randomised trial, but not for a confounder or for that covariate's own effect, which need
        multiple imputation and `pool`. ``"drop"`` leaves the rows out, and warns if they are over
        5% of all.
    propensity : str or array_like, optional
        The probability that the response is observed, which the weighting estimators use. Give the
        right side of a formula for a logistic regression, or the known probabilities. The default
        is a logistic regression on the model's covariates.
    sample_weights : array_like or str, optional
        Survey weights, or the name of their column. Their scale matters only for totals.
    subset : array_like, optional
        A mask or index labels of the rows to use.
    family : {"binomial", "poisson"} or statsmodels family, optional
        The distribution of a yes/no response or a count. The model is then fitted by maximum
        likelihood. A linear model goes through the family's link; a nonlinear formula or `func` is
        the mean itself. By default, the distribution of the errors is estimated from the residuals.
    offset : str or array_like, optional
        A known term of the linear predictor: a column, an expression such as ``"log(years)"``, or
        a value for each row. Rows without a response need it too.
    exposure : str or array_like, optional
        Under a log link, what the mean is proportional to, such as the time at risk. It takes the
        same forms as `offset`, and its logarithm is added to the offset.
    eval_env : int, dict or patsy.EvalEnvironment, optional
        Where a formula's other names come from; by default, the caller's variables.

    Attributes
    ----------
    endog : ndarray
        The response (NaN where missing), read-only.
    observed : ndarray of bool
        True where the response was observed.
    formula : str or None
        The formula, if the model has one.

    References
    ----------
    Müller, U. U. (2009). Estimating linear functionals in nonlinear regression with responses
    missing at random. *The Annals of Statistics* 37(5A), 2245-2277.

    Examples
    --------
    >>> import marreg
    >>> air = marreg.datasets.load_airquality()
    >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
    >>> round(res.mean().estimate, 2)
    41.86
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        data: Any = None,
        func: Callable[..., Any] | None = None,
        jac: Callable[..., Any] | None = None,
        start_params: Any = None,
        param_names: Any = None,
        bounds: Any = None,
        observed: Any = None,
        missing: str = "raise",
        propensity: Any = None,
        sample_weights: Any = None,
        subset: Any = None,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        eval_env: Any = 0,
    ) -> None:
        if func is not None and hasattr(self, "_predict"):
            raise TypeError("Give func= or define _predict, not both.")
        arguments = Arguments(
            endog, exog, data, func, jac, start_params, param_names, bounds,
            observed, missing, propensity, sample_weights, subset, family, offset, exposure,
        )  # fmt: skip
        self._specify(arguments, Scope.of_caller(eval_env, owner=self))
        # A subclass may not be ready to predict until its own constructor has finished.
        if self._names is not None and not hasattr(self, "_predict"):
            checked_curve(self._spec, self._spec.mean, read_parameters(self._spec, self._spec.mean))
        warn_of(self._spec.notes)

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Self:
        """Build the model from a formula and a table of data.

        Parameters
        ----------
        formula : str
            ``"response ~ right side"``. The right side is a patsy formula or, if `start_params`
            or `param_names` name parameters in it, ordinary arithmetic as in R's ``nls``.
        data : DataFrame
            A pandas or polars frame, a pyarrow table or a dict of columns.
        subset : array_like, optional
            A mask or index labels of the rows to use.
        **options
            The other options of `MARNonlinearRegression`.

        Returns
        -------
        MARNonlinearRegression
            The model, ready for `fit`.

        Notes
        -----
        Formulas are evaluated as Python, so use only those that you trust.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> model = marreg.MARNonlinearRegression.from_formula(
        ...     "Ozone ~ exp(a + b*Temp)", air, start_params={"a": 0, "b": 0.05}
        ... )
        >>> model.fit("ols").params.round(2).to_dict()
        {'a': -1.21, 'b': 0.06}
        """
        if not isinstance(formula, str):
            raise TypeError(
                f"formula must be a string such as 'y ~ x'; got {type(formula).__name__}."
            )
        return cls(formula, data=data, subset=subset, **options)

    @cached_property
    def exog(self) -> np.ndarray:
        """The covariates or design, as a read-only array."""
        return read_only(np.asarray(self._spec.exog))

    @property
    def endog_names(self) -> str:
        """The name of the response, or the left side of the formula."""
        return self._spec.left.text

    @property
    def exog_names(self) -> list[str] | None:
        """The names of the parameters; None if they are not known before the fit."""
        return None if self._names is None else list(self._names)

    def fit(
        self,
        theta_method: ThetaMethod | None = None,
        *,
        cov_type: CovType = "robust",
        cov_kwds: dict[str, Any] | None = None,
        variance: Any = None,
        start_params: Any = None,
        estimator: str = "full",
        check: bool = True,
    ) -> MARRegressionResults:
        """Estimate the regression's parameters, theta, from the complete cases.

        Parameters
        ----------
        theta_method : {"onestep", "ols", "wls", "fixed", "ml"}, optional
            ``"ols"`` is least squares and ``"wls"`` weighted least squares. ``"onestep"``, the
            default, improves on least squares by estimating the distribution of the errors.
            ``"fixed"`` takes theta as known and equal to `start_params`. ``"ml"`` is maximum
            likelihood, the default if the model has a `family`.
        cov_type : {"robust", "HC0", "nonrobust", "cluster", "survey"}, default "robust"
            The kind of standard errors, for theta and for every functional. ``"robust"`` gives
            sandwich standard errors, which allow for heteroskedasticity, with a small-sample
            correction like HC3's; ``"HC0"`` omits the correction. ``"nonrobust"`` assumes that the
            model is right. ``"cluster"`` is cluster-robust. ``"survey"`` is design-based, as in R's
            survey package and Stata's svy.
        cov_kwds : dict, optional
            For ``"cluster"``, ``groups``: a column name or an array, or two of them, as in
            ``["firm", "year"]``, for two-way clustering. For ``"survey"``, any of ``strata``,
            ``psu`` and ``fpc`` (the number of primary sampling units, or PSUs, in the stratum's
            population, or the sampling fraction), given likewise, and ``lonely``: ``"raise"``,
            ``"center"`` or ``"certainty"``, for a stratum with one PSU. Or else
            ``replicate_weights``: column names, a frame or an array, with ``method`` (``"brr"``,
            ``"fay"`` with ``rho``, ``"jk1"``, ``"sdr"`` or ``"bootstrap"``) or with ``scale`` and
            ``rscales``. If ``mse`` is true, replicates are centred at the estimate instead of at
            their mean.
        variance : array_like, str or callable, optional
            For ``"wls"``, how the spread of heteroskedastic errors varies. Under ``"power"`` their
            standard deviation is a power of the mean, and under a formula such as
            ``"~ dose + lab"`` its logarithm is linear in those terms; `variance_params` has the
            estimates. A variance that is known up to a factor is a column name, a value for each
            row, or a function of the mean. Functionals then impute from standardised residuals.
        start_params : dict or array_like, optional
            Start values that replace those given to the model.
        estimator : str, default "full"
            The default estimator for this fit's functionals, such as ``"balanced"``.
            `MARRegressionResults.functional` describes the choices.
        check : bool, default True
            Whether to test the assumptions behind each result, and give a `ModelWarning` if they
            fail. Turn it off to save time in loops, as `monte_carlo` does.

        Returns
        -------
        MARRegressionResults
            Theta with its standard errors, and the methods that estimate each functional.

        Raises
        ------
        IdentificationError
            If the complete cases do not identify some parameters, as when columns are collinear.

        Warns
        -----
        ConvergenceWarning
            If least squares stops early, ends on a bound or finds several minima that fit about
            equally well.
        FallbackWarning
            If the data do not support the one-step estimator, so that least squares is used
            instead. Unless ``"onestep"`` was asked for by name, the warning comes only when theta
            is first used.

        Notes
        -----
        The one-step estimator (Müller, 2009, Section 5) estimates the density of the errors. It is
        more precise than least squares when they are not normal, provided that they are independent
        of the covariates. Where the errors are skewed or the diagnostics cast doubt on that
        assumption, the first use of the coefficients raises `ModelWarning`.

        References
        ----------
        Müller, U. U. (2009). Estimating linear functionals in nonlinear regression with responses
        missing at random. *The Annals of Statistics* 37(5A), 2245-2277.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> model = marreg.MARNonlinearRegression("log(Ozone) ~ Temp + Wind", data=air)
        >>> model.fit().params.round(3).to_dict()
        {'Intercept': -0.325, 'Temp': 0.055, 'Wind': -0.055}
        """
        check_choice("estimator", estimator, ESTIMATORS)
        if not isinstance(check, bool | np.bool_):
            raise TypeError(f"check must be True or False; got {check!r}.")
        cov_kwds = copied_keywords(cov_kwds)
        options = FitOptions(
            "onestep" if theta_method is None else theta_method,
            cov_type,
            cov_kwds,
            frozen(snapshot(variance)),
            deepcopy(start_params),
            estimator,
            bool(check) and not in_replicate(),
            variables_in(variance, self._spec),
        )
        results = self._results(options)
        results._fitted.warn_of_fit(asked_for_step=theta_method == "onestep")
        return results

    def _specify(self, arguments: Arguments, scope: Scope) -> None:
        self._spec = spec = Specification(arguments, scope)
        self.formula = spec.formula
        self.endog, self.observed = read_only(spec.response), read_only(spec.observed)
        self._names = parameter_names(spec, self._mean())

    def _results(self, options: FitOptions, saved: Theta | None = None) -> MARRegressionResults:
        mean = self._mean()
        sample, method = read_fit(self._spec, mean, options)
        fit = Fit(sample, method, saved) if saved else _fitted(self._spec, mean, sample, method)
        self._names = fit.method.names
        return MARRegressionResults(self, mean, fit, options)

    def _mean(self) -> MeanFunction:
        if not hasattr(self, "_predict"):
            return self._spec.mean
        cls, state = type(self), dict(vars(self))

        def method(name: str) -> Callable[..., Any]:
            def call(params: np.ndarray, exog: np.ndarray) -> Any:
                stand_in = object.__new__(cls)
                vars(stand_in).update(state, exog=exog)
                return getattr(stand_in, name)(params)

            return call

        jac = method("jac_predict") if hasattr(self, "jac_predict") else None
        mean = replace(self._spec.mean, func=method("_predict"), jac=jac, link=None)
        self._spec.require_supported(mean)
        return mean


def _fitted(spec: Specification, mean: MeanFunction, sample: Sample, method: Method) -> Fit:
    fit = _fit_on_selected_rows(spec, mean, sample, method) or Fit(sample, method)
    if isinstance(sample.curve, FunctionCurve):
        sample.curve.check_jac(fit.theta.params, method.names)
    if not mean.is_linear:
        not_finite = ~(np.isfinite(fit.fitted) & finite_rows(fit.gradient))
        if not_finite.any():
            raise ValueError(
                "At the fitted parameters, the mean function or its gradient is not finite on "
                f"{spec.table.describe(not_finite)}. Set bounds= that keep it defined on all rows."
            )
    return fit


def _fit_on_selected_rows(
    spec: Specification, mean: MeanFunction, sample: Sample, method: Method
) -> Fit | None:
    """A fit that calls the mean function on only the rows it needs; None unless that is safe."""
    curve = sample.curve
    if not isinstance(curve, FunctionCurve) or len(sample) < _MANY_ROWS:
        return None
    trial = np.linspace(0.3, 0.7, len(method.names)) if method.start is None else method.start
    if not is_row_wise(spec, mean, trial, curve.values(trial)):
        return None
    fit = Fit(replace(sample, curve=replace(curve, row_wise=True)), method)
    return fit if is_row_wise(spec, mean, fit.theta.params, fit.fitted) else None


def load(path: File) -> Any:
    """Read results that ``res.save(path)`` wrote, in this or any earlier version of marreg.

    Parameters
    ----------
    path : str or path-like or file object
        The file to read. A file object must be binary; it is read to its end, and left open.

    Returns
    -------
    MARRegressionResults or MARLongitudinalResults
        The results with their model and data. Nothing is refitted.

    Raises
    ------
    ValueError
        If the file is damaged, has a newer format, or no longer gives its saved fitted values.

    Notes
    -----
    Loading evaluates the saved formula and functions, so it runs code, as pickle does. Load
    only files that you trust.
    """
    over_visits = partial(load_visits, model_class=MARLongitudinalRegression)
    return load_results(path, MARNonlinearRegression, over_visits)
