"""The summary of a functional."""

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg.estimators.definitions import ESTIMATORS
from marreg.inference.influence import Estimate
from marreg.quantities.comparison import Comparison
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.fixed_effects import (
    fixed_effect_terms,
    other_than_fixed_effects,
    without_fixed_effects,
)
from marreg.quantities.regression_quantity import counted_units
from marreg.report import numbers, regression_summary
from marreg.report.layout import Grid
from marreg.report.summary import Summary

_COMPARED = ("full", "partial", "ipw", "complete_case", "balanced")
_MOST_IN_FULL = 3  # quantities that get a row for each estimator
_MOST_COMPARED = 100
_NO_ERROR = (
    "A standard error of 0 means only that h takes a single value in this sample, or that a "
    "census leaves no sampling error."
)
RATIOS = "A ratio is tested against 1, and its interval is made on the log scale."
_UNCHECKED = "The model was not checked against the data, because the fit has check=False."
_ADAPTIVE_INTERVAL = (
    "The adaptive estimate accepts a bounded bias for a smaller error. Its std err is the root "
    "mean squared error at the worst bias, so its interval is conservative, and wider than aipw's."
)


def short_comparison(labelled: LabelledQuantity) -> Comparison | None:
    """The comparison that a summary shows; None if the quantities are too many to read."""
    shown = {*_COMPARED, *labelled.estimators}
    labelled = without_fixed_effects(labelled)
    if len(labelled.names) > _MOST_COMPARED:
        return None
    return Comparison(labelled, [name for name in ESTIMATORS if name in shown])


def functional_summary(
    labelled: LabelledQuantity,
    estimate: Estimate,
    table: pd.DataFrame,
    comparison: Comparison | None,
    caution: Note | None,
    alpha: float,
) -> Summary:
    facts, main = functional_facts(labelled), table.iloc[other_than_fixed_effects(labelled)]
    grid = regression_summary.estimate_grid(table, "estimate", alpha)
    grids = [grid.folded(fixed_effect_terms(labelled))]
    if error := estimate.error.max():
        facts.append(("Numerical Error", f"{error:.0e}"))
    carried = [*(note for each in labelled.fitted_models for note in each.notes), *labelled.notes]
    carried += labelled.covariance.notes_on(estimate, labelled.names)
    notes = [note.text for note in (caution, *carried, *estimate.notes) if note is not None]
    shown = [table]
    if comparison is None:
        notes.append(
            "There are too many quantities to compare the estimators here; see comparison()."
        )
    else:
        notes += [note.text for note in comparison.notes(with_cautions=False)]
        if len(main) <= _MOST_IN_FULL:
            shown.append(comparison.frame(alpha))
            grids.append(_comparison_grid(shown[-1], alpha))
        else:
            grids.append(_estimates_grid(comparison, main))
    for holds, text in (
        (any((each["std_err"] == 0).any() for each in shown), _NO_ERROR),
        (estimate.bias_bound is not None, _ADAPTIVE_INTERVAL),
        (labelled.ratios is not None, RATIOS),
        (not all(model.check for model in labelled.fitted_models), _UNCHECKED),
    ):
        notes += [text] if holds else []
    return Summary("MAR Functional Results", facts, grids, list(dict.fromkeys(notes)))


def functional_facts(labelled: LabelledQuantity) -> list[tuple[str, str]]:
    estimators = ", ".join(ESTIMATORS[name].title for name in labelled.estimators)
    models = [f for each in labelled.fitted_models for f in regression_summary.model_facts(each)]
    if labelled.regressions:  # whose own formula and left side come first
        models = regression_summary.beside_regression(models)
    return [
        *(fact for each in labelled.regressions for fact in each.facts),
        *dict.fromkeys(models),
        *([("Estimator", estimators)] if estimators else []),
        *regression_summary.sample_facts(counted_units(labelled)),
    ]


def _estimates_grid(comparison: Comparison, table: pd.DataFrame) -> Grid:
    values = np.column_stack([estimate.value for estimate in comparison.estimates.values()])
    rows = [
        [name, *(numbers.significant(value, 10 * std_err) for value in row)]
        for name, std_err, row in zip(table.index, table["std_err"], values, strict=True)
    ]
    return Grid(["", *comparison.estimates], rows, "Comparison of estimators")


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
