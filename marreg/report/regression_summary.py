"""The summary of a fit, and the parts that other summaries share with it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._notes import StepFallback
from marreg.fitting.error_spread import variance_parameters
from marreg.fitting.fit import Fit
from marreg.inference.intervals import t_ratios
from marreg.inputs.requests.regression_formula import term_of
from marreg.quantities.filling_cautions import filling_cautions
from marreg.quantities.fitted_model import FittedModel, SampledUnits
from marreg.quantities.replication import with_replicates
from marreg.report import numbers
from marreg.report.layout import Grid
from marreg.report.summary import Summary

THETA_METHODS = {
    "onestep": "one-step",
    "ols": "least squares",
    "wls": "weighted least squares",
    "fixed": "fixed (known)",
    "ml": "maximum likelihood",
}
_FEWEST_FOLDED = 100
_ALSO_OF_REGRESSIONS = ("Model", "Family", "Offset", "Exposure")


def regression_summary(fitted_model: FittedModel, table: pd.DataFrame, alpha: float) -> Summary:
    fit = fitted_model.fit
    facts = [
        *model_facts(fitted_model),
        ("Converged", "yes" if fit.theta.converged else "NO"),
        *sample_facts(fitted_model.units),
        ("Df Residuals", f"{fit.df_resid:,}"),
        ("Pearson Dispersion", numbers.significant(fit.ssr / fit.df_resid))
        if fit.method.family
        else ("Residual Std. Err.", numbers.significant(np.sqrt(fit.ssr / fit.df_resid))),
    ]
    notes = [note.text for note in fitted_model.notes]
    if fit.method.theta_method == "fixed":
        notes.append("The parameters are taken as known, so they have no standard errors.")
        table = table.assign(**dict.fromkeys(table.columns[1:], np.nan))
    elif fit.method.theta_method == "onestep" and not (notes or fit.theta.improved):
        notes.append(
            "The residuals offer no gain over least squares, so the step is zero and the one-step "
            "estimates equal those of least squares."
        )
    elif fitted_model.step_caution is not None:
        notes.append(fitted_model.step_caution.text)
    replaced = fit.covariance.notes_on(fit.parameters, fit.method.names)
    notes += [note.text for note in (*filling_cautions(fitted_model), *replaced)]
    notes += _complete_case_notes(fitted_model)
    grids = [estimate_grid(table, "coef", alpha)]
    if fit.spread is not None and fit.spread.estimated is not None:
        grids.append(_variance_grid(fit, fit.spread.estimated.model.is_power, alpha))
    if fit.theta.improved:
        grids.append(_beside_least_squares(fit, table))
    return Summary("MAR Regression Results", facts, list(map(_folded, grids)), notes)


def _complete_case_notes(fitted_model: FittedModel) -> list[str]:
    """A note that further variables in propensity= do not correct theta, as one might expect."""
    spec = fitted_model.spec
    further = [name for name in spec.propensity_names if name not in spec.covariate_names]
    if not further or spec.observed.all() or fitted_model.fit.method.theta_method == "fixed":
        return []
    return [
        "These coefficients come from the complete cases alone, whatever the estimator, so they "
        f"are not corrected for the dependence of nonresponse on {listed(further)}. For those of "
        'the whole population, call regression(formula, estimator="balanced").'
    ]


def _variance_grid(fit: Fit, is_power: bool, alpha: float) -> Grid:
    names, estimate = variance_parameters(fit)
    (estimate,) = with_replicates([estimate], fit, lambda each: [variance_parameters(each)[1]])
    errors = fit.covariance.standard_errors(estimate)
    ratios, limits = (
        t_ratios(estimate.value, errors.std_errs),
        errors.columns(estimate.value, alpha),
    )
    table = pd.DataFrame(limits, names)
    table.insert(2, "z" if np.isinf(errors.df).all() else "t", ratios)
    table.insert(3, "pvalue", errors.p_values(ratios))
    title = "Standard deviation: Residual Std. Err. times mean ** power"
    return replace(
        estimate_grid(table, "coef", alpha),
        title=title if is_power else "Logarithm of the errors' standard deviation",
    )


def _beside_least_squares(fit: Fit, table: pd.DataFrame) -> Grid:
    """The one-step's coefficients beside those of least squares, under the same cov_type."""
    method = replace(fit.method, theta_method="ols", start=fit.theta.params, search=False)
    plain = Fit(fit.sample, method)
    theta = plain.parameters
    both = table[["estimate", "std_err"]].assign(
        plain=theta.value, plain_std_err=np.sqrt(plain.covariance.variances(theta))
    )
    rows = [
        [
            name,
            numbers.significant(value, std_err),
            numbers.significant(std_err),
            numbers.significant(plain_value, plain_std_err),
            numbers.significant(plain_std_err),
        ]
        for name, value, std_err, plain_value, plain_std_err in both.itertuples()
    ]
    header = ["", "one-step", "std err", "least squares", "std err"]
    return Grid(header, rows, "The one-step beside least squares")


def model_facts(fitted_model: FittedModel) -> list[tuple[str, str]]:
    spec, fit = fitted_model.spec, fitted_model.fit
    form = "linear" if fitted_model.mean.is_linear else "user function"
    model = spec.formula or form
    if spec.formula and fitted_model.mean.func is not None:
        model = f"user function of {spec.formula}"
    fell_back = any(isinstance(note, StepFallback) for note in fit.theta.notes)
    return [
        ("Model", model),
        ("Dep. Variable", spec.left.text),
        *_family_facts(fitted_model),
        *(spec.mean.offset.facts if spec.mean.offset else []),
        ("Theta", THETA_METHODS["ols" if fell_back else fit.method.theta_method]),
        *([("Variance", fitted_model.variance.description)] if fitted_model.variance else []),
        ("Covariance Type", fit.method.cov_type),
        *fitted_model.further_facts,
    ]


def beside_regression(facts: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """A model's facts, so named that nobody takes them for those of the regression."""
    return [
        (f"Imputation {label}" if label in _ALSO_OF_REGRESSIONS else label, value)
        for label, value in facts
        if label != "Dep. Variable"
    ]


def _family_facts(fitted_model: FittedModel) -> list[tuple[str, str]]:
    spec = fitted_model.spec
    family, labels = spec.family, spec.left.labels
    if family is None:
        return []
    link = f"{family.link.name} link" if fitted_model.mean.is_linear else "mean as given"
    facts = [("Family", f"{family.name}, {link}")]
    if labels is not None:
        facts.append(("Counts as 1", f"{labels.yes!r}, against {labels.no!r}"))
    elif (
        spec.left.expression is None
        and pd.api.types.infer_dtype(spec.table.raw(spec.left.columns[0])) == "boolean"
    ):
        facts.append(("Counts as 1", "True"))
    return facts


def sample_facts(units: SampledUnits) -> list[tuple[str, str]]:
    rows, cases = len(units.table), units.n_cases
    facts = [("No. Observations", f"{rows:,}")]
    if units.n_visits is not None:
        facts = [("No. Subjects", f"{rows:,}"), ("No. Visits", f"{units.n_visits:,}")]
        rows *= units.n_visits
    facts += [
        ("Responses Observed", f"{cases:,}"),
        ("Responses Missing", f"{rows - cases:,} ({1 - cases / rows:.1%})"),
    ]
    if units.weights is not None:
        facts.append(("Survey Weights", units.weights_name or "yes"))
        if units.covariance.cov_type == "survey":
            facts.append(("Population Size", f"{units.weights.sum():,.0f}"))
    return [*facts, *units.covariance.design.facts]


def limit_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def estimate_grid(table: pd.DataFrame, heading: str, alpha: float) -> Grid:
    """The grid of a `summary_frame`, which may have degrees of freedom in a last column."""
    ratio = table.columns[2]
    rows = [
        [
            name,
            numbers.significant(value, std_err),
            numbers.significant(std_err),
            numbers.statistic(statistic),
            numbers.probability(pvalue),
            *(numbers.significant(limit, std_err) for limit in (lower, upper)),
            *("n/a" if np.isnan(each) else f"{each:.1f}" for each in df),
        ]
        for name, value, std_err, statistic, pvalue, lower, upper, *df in table.itertuples()
    ]
    header = ["", heading, "std err", ratio, f"P>|{ratio}|", *limit_headers(alpha)]
    return Grid([*header, *table.columns[6:]], rows)


def _folded(grid: Grid) -> Grid:
    """The grid of estimates, with hundreds of coefficients of one term shown as one line."""
    terms = [term_of(row[0]) for row in grid.rows]
    counts = Counter(terms)
    return grid.folded([term if counts[term] >= _FEWEST_FOLDED else None for term in terms])
