"""From a specification and the options of fit() to the arrays that are fitted."""

from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np

from marreg._messages import check_choice, counted, listed
from marreg._typing import Floats, Ints
from marreg.fitting.fit import Fit
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method, ThetaMethod
from marreg.inference.covariance import CovType
from marreg.inputs.data.row_dependence import ignores_other_rows
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import SignatureCurve
from marreg.inputs.specification.design_options import read_design
from marreg.inputs.specification.family_argument import theta_method_for
from marreg.inputs.specification.filled_covariates import FilledFormula
from marreg.inputs.specification.mean_functions import MeanFunction
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.parameters import declared_names, read_bounds, read_start
from marreg.inputs.specification.user_curves import FunctionCurve
from marreg.inputs.specification.variance_argument import VarianceArgument
from marreg.least_squares.curve import Bounds, Curve

_PROBE_ROWS = 101


@dataclass(frozen=True, eq=False)
class FitOptions:
    theta_method: Any
    cov_type: Any
    cov_kwds: Any
    variance: Any
    start_params: Any
    estimator: str = "full"
    check: bool = True
    variance_variables: dict[str, Any] = field(default_factory=dict)  # that its formula names

    def variance_in(self, spec: Specification) -> VarianceArgument:
        return VarianceArgument(spec, self.variance, self.variance_variables)


@dataclass(frozen=True)
class Parameters:
    names: list[str]
    start: Floats | None
    bounds: Bounds | None


def parameter_names(
    spec: Specification, mean: MeanFunction, start_params: Any = None
) -> list[str] | None:
    """The parameters' names; None while a function's have neither names nor start values."""
    given = spec.arguments
    start_params = given.start_params if start_params is None else start_params
    if mean.func is None:
        names = mean.covariates.column_names
        if given.param_names is None or spec.declared_names is None:
            return names
        if (levels := mean.parameter_levels) is not None:
            return levels.names_for(spec.declared_names)
        if len(spec.declared_names) != len(names):
            raise ValueError(
                f"param_names has {counted(len(spec.declared_names), 'name')}, but the design "
                f"has {counted(len(names), 'column')}: {listed(names)}."
            )
        return spec.declared_names
    if given.param_names is None and isinstance(mean.func, SignatureCurve):
        return mean.func.param_names
    declared = spec.declared_names or declared_names(None, start_params)
    if declared is not None or start_params is None:
        return declared
    size = np.size(start_params)
    follows_design = spec.exog.ndim == 2 and size == spec.exog.shape[1]
    return mean.covariates.column_names if follows_design else [f"theta{k}" for k in range(size)]


def read_parameters(
    spec: Specification, mean: MeanFunction, start_params: Any = None
) -> Parameters:
    names = parameter_names(spec, mean, start_params)
    if names is None:
        raise ValueError(
            "The number of parameters is unknown. Give start_params=, or param_names= to have "
            "start values searched for."
        )
    offered = (start_params, spec.arguments.start_params, getattr(mean.func, "start_params", None))
    start = next((values for values in offered if values is not None), None)
    limits = spec.arguments.bounds
    if isinstance(mean.covariates, FilledFormula):
        start, limits = mean.covariates.with_shifts(start, limits)
    if (levels := mean.parameter_levels) is not None:
        start, limits = levels.numbers(start, "start_params"), levels.bounds(limits)
    bounds = read_bounds(limits, names)
    return Parameters(names, None if start is None else read_start(start, names, bounds), bounds)


def checked_curve(spec: Specification, mean: MeanFunction, parameters: Parameters) -> Curve:
    """The mean function on the model's rows, tried at the start values."""
    bounds, start = parameters.bounds and parameters.bounds.released, parameters.start
    curve = mean.curve(spec.table, bounds, spec.exog)
    if start is not None and not mean.is_linear:
        not_finite = ~np.isfinite(curve.values(start))
        if not_finite.any():
            raise ValueError(
                "The mean function is not finite at start_params on "
                f"{spec.table.describe(not_finite)}. Choose other start values, or name the "
                "parameters in param_names= and give none."
            )
        if isinstance(curve, FunctionCurve):
            curve.check_jac(start, parameters.names)
    return curve


def read_fit(spec: Specification, mean: MeanFunction, options: FitOptions) -> tuple[Sample, Method]:
    _check(options)
    parameters = read_parameters(spec, mean, options.start_params)
    if options.theta_method == "fixed" and parameters.start is None:
        raise ValueError('theta_method="fixed" takes theta from start_params=, which is not given.')
    method = Method(
        theta_method_for(spec.family, options.theta_method),
        options.cov_type,
        parameters.names,
        parameters.start,
        parameters.bounds,
        family=spec.family,
    )
    variance: Any = spec.family and spec.family.variance
    if method.theta_method == "wls":
        variance = options.variance_in(spec).own
    sample = Sample(
        checked_curve(spec, mean, parameters),
        spec.response,
        spec.observed,
        spec.weights,
        read_design(spec.table, options.cov_type, options.cov_kwds, spec.weights, spec.observed),
        spec.propensity,
        variance,
    )
    return sample, method


def curve_on(table: Table, spec: Specification, mean: MeanFunction, fit: Fit) -> Curve:
    """The fitted mean function on other covariates."""
    if not is_row_wise(spec, mean, fit.theta.params, fit.fitted):
        raise ValueError(
            "The mean function gives a row another value when it is evaluated on other rows, so "
            "it cannot be used on new data. Add terms such as x.rank() to the data as columns, "
            "and have a function read the data from its exog alone."
        )
    return mean.curve(table, fit.method.bounds and fit.method.bounds.released)


def is_row_wise(spec: Specification, mean: MeanFunction, params: Floats, values: Floats) -> bool:
    """Whether rows, on their own, get the values that they got among all rows."""
    if mean.is_plainly_row_wise:
        return True
    if not np.isfinite(values).all():
        return False
    candidates = np.unique(np.linspace(0, len(values) - 1, _PROBE_ROWS).astype(np.intp))
    ranked = candidates[np.argsort(-values[candidates])]
    highest = ranked[: len(ranked) // 3 + 1]
    # float32 arithmetic passes; in float64, a large constant must not hide a difference.
    is_single = mean.func is not None and np.array_equal(values, values.astype(np.float32))
    tolerance = 1e-6 * np.ptp(values) + (1e-6 if is_single else 1e-9) * np.abs(values).max()

    def alone(rows: Ints) -> Floats:
        return mean.curve(spec.table.take(rows).read_like(spec.table), None).values(params)

    return ignores_other_rows(alone, values, highest, atol=tolerance)


def _check(options: FitOptions) -> None:
    check_choice("theta_method", options.theta_method, get_args(ThetaMethod))
    check_choice("cov_type", options.cov_type, get_args(CovType))
    if options.variance is not None and options.theta_method != "wls":
        raise ValueError(
            'variance= is used by theta_method="wls" only. Write fit("wls", variance=...).'
        )
