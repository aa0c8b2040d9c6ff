"""The summary of a functional."""

import numpy as np
import pandas as pd

from marreg.estimators.definitions import ESTIMATORS
from marreg.inference.influence import Estimate
from marreg.quantities.comparison import Comparison
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.report import numbers, regression_summary
from marreg.report.cautions import cautions
from marreg.report.layout import Grid
from marreg.report.summary import Summary

_MOST_COMPARED = 12
_ADAPTIVE_INTERVAL = (
    "The adaptive estimate accepts a bounded bias for a smaller error. Its std err is the root "
    "mean squared error at the worst bias, so its interval is conservative, and wider than aipw's."
)


def functional_summary(
    labelled: LabelledQuantity,
    estimate: Estimate,
    table: pd.DataFrame,
    comparison: Comparison,
    alpha: float,
) -> Summary:
    fitted_model = labelled.fitted_models[0]
    error = estimate.error.max()
    facts = [
        *functional_facts(labelled),
        ("Double Sum", f"error {error:.0e}" if error else "exact"),
    ]
    grids = [regression_summary.estimate_grid(table, "estimate", alpha)]
    carried = [*(note for each in labelled.fitted_models for note in each.notes), *labelled.notes]
    notes = cautions(labelled.quantity, labelled.covariance)
    notes += [note.text for note in (*carried, *estimate.notes, *comparison.notes)]
    if len(table) <= _MOST_COMPARED:
        grids.append(_comparison_grid(comparison.frame(alpha), alpha))
    else:
        notes.append("For the other estimators of these many quantities, see comparison().")
    if np.any(table["std_err"] == 0):
        notes.append("A standard error of 0 means only that h takes a single value in this sample.")
    notes += [f"The estimate assumes {ESTIMATORS[name].assumes}." for name in labelled.estimators]
    notes.append(regression_summary.standard_error_note(fitted_model))
    if estimate.bias_bound is not None:
        notes.append(_ADAPTIVE_INTERVAL)
    return Summary("MAR Functional Results", facts, grids, list(dict.fromkeys(notes)))


def functional_facts(labelled: LabelledQuantity) -> list[tuple[str, str]]:
    estimators = ", ".join(ESTIMATORS[name].title for name in labelled.estimators)
    return [
        *dict.fromkeys(
            fact for each in labelled.fitted_models for fact in regression_summary.model_facts(each)
        ),
        *[("Estimator", estimators)] * bool(estimators),
        *regression_summary.sample_facts(labelled.fitted_models[0]),
    ]


def _comparison_grid(frame: pd.DataFrame, alpha: float) -> Grid:
    rows, heading = [], None
    for key, value, std_err, lower, upper, ratio in frame.itertuples():
        if isinstance(key, tuple):
            if key[0] != heading:
                rows.append([heading := key[0]])
            key = key[1]
        cells = [
            "unavailable" if np.isnan(value) else numbers.significant(value, std_err),
            numbers.significant(std_err),
            numbers.significant(lower, std_err),
            numbers.significant(upper, std_err),
            numbers.statistic(ratio),
        ]
        rows.append([key, *cells])
    header = [
        "estimator",
        "estimate",
        "std err",
        *regression_summary.limit_headers(alpha),
        "var ratio",
    ]
    return Grid(header, rows, "Comparison of estimators (variance relative to full)")
