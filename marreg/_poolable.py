"""Checks that results come from the same analysis, so that they can be pooled."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._notes import Note
from marreg.functional import FunctionalResults
from marreg.inputs.data.table import Table
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.plausible_values import PlausibleValues
from marreg.longitudinal.longitudinal_results import MARLongitudinalResults
from marreg.quantities.cautions import caution
from marreg.quantities.filling_cautions import filling_cautions_of
from marreg.quantities.fitted_model import FittedModel, LabelledQuantity, SampledUnits
from marreg.report.regression_summary import (
    THETA_METHODS,
    beside_regression,
    model_facts,
    sample_facts,
)
from marreg.results import MARRegressionResults

Poolable: TypeAlias = MARRegressionResults | MARLongitudinalResults | FunctionalResults


def require_one_analysis(results: Sequence[Poolable]) -> PlausibleValues:
    """Raise unless the results share one analysis; return the columns that may rightly differ."""
    for position, each in enumerate(results):
        if not isinstance(each, Poolable):
            raise TypeError(
                "pool() takes what fit() returns, or functionals such as res.mean(); "
                f"results[{position}] is of type {type(each).__name__}."
            )
    if len(results) < 2:
        raise ValueError(f"pool() needs results from two or more copies; got {len(results)}.")
    if len({isinstance(each, FunctionalResults) for each in results}) > 1:
        raise TypeError("These results mix fits and functionals. Pool each kind by itself.")
    specs = [labelled_of(each).fitted_models[0].spec for each in results]
    for position, spec in enumerate(specs):
        _require_same_rows(specs[0], spec, f"results[0] and results[{position}]")
    scores = PlausibleValues.of(specs)
    first = [scores.renamed(name, 0) for name in results[0]._names]
    described = analysis_facts(results[0], scores, 0)
    for position, each in enumerate(results):
        pair = f"results[0] and results[{position}]"
        if (names := [scores.renamed(name, position) for name in each._names]) != first:
            odd = sorted(set(names) ^ set(first))
            detail = f"only one has {listed(odd)}" if odd else "the order differs"
            raise ValueError(
                f"{pair} estimate different things: {detail}. Run the same analysis on every "
                "copy, with the same levels and groups."
            )
        own = analysis_facts(each, scores, position)
        for fact in described | own:
            if described.get(fact) != own.get(fact):
                raise ValueError(
                    f"{pair} differ in {fact}: {described.get(fact, 'none')} and "
                    f"{own.get(fact, 'none')}. Run the same analysis on every copy."
                )
    return scores


def _require_same_rows(first: Specification, other: Specification, pair: str) -> None:
    """Raise unless two copies hold the same rows.

    The responses are compared, since copies that were stacked have different indexes.
    """
    if len(first.table) != len(other.table):
        detail = f"they have {len(first.table):,} and {len(other.table):,}"
    elif np.array_equal(
        np.sort(first.original_response), np.sort(other.original_response), equal_nan=True
    ):
        return
    elif not np.array_equal(first.observed, other.observed):
        detail = "their responses are missing in different places"
    elif first.table.index.equals(other.table.index) or _share_a_column(first.table, other.table):
        return  # the response was imputed too, or is a plausible value
    else:
        detail = "they share neither their index nor a column"
    raise ValueError(
        f"{pair} come from different rows: {detail}. Analyse the same rows of every copy; where= "
        "can select rows by an imputed covariate."
    )


def _share_a_column(first: Table, other: Table) -> bool:
    shared = (name for name in first.names if name in other.names)
    pairs = ((pd.Series(first.raw(name)), pd.Series(other.raw(name))) for name in shared)
    return any(mine.equals(theirs) and mine.nunique() > 1 for mine, theirs in pairs)


def analysis_facts(
    result: Poolable, scores: PlausibleValues, copy: int, counted: SampledUnits | None = None
) -> dict[str, str]:
    """What must be the same in every copy. That excludes whether the one-step was taken.

    It also excludes the values of the weights, which may have been made from imputed covariates,
    and the rows that where= selects. A summary gives those as `counted`.
    """
    labelled = labelled_of(result)
    found: dict[str, dict[str, None]] = {}
    pairs = [pair for regression in labelled.regressions for pair in regression.facts]
    for model in labelled.fitted_models:
        own = (dict(model_facts(model)) | _as_asked(model)).items()
        pairs += beside_regression(own) if labelled.regressions else own
    for fact, value in pairs:
        found.setdefault(fact, {})[scores.renamed(value, copy)] = None
    facts = {fact: "; ".join(values) for fact, values in found.items()}
    if isinstance(result, FunctionalResults) and result.estimator:
        facts["Estimator"] = result.estimator
    sample = sample_facts(counted or labelled.units)
    return facts | {fact: value for fact, value in sample if fact != "Population Size"}


def _as_asked(model: FittedModel) -> dict[str, str]:
    facts = {"Theta": THETA_METHODS[model.fit.method.theta_method]}
    if (propensity := model.spec.arguments.propensity) is not None:
        facts["Propensity"] = propensity if isinstance(propensity, str) else "known"
    return facts


def labelled_of(result: Poolable) -> LabelledQuantity:
    if isinstance(result, MARRegressionResults | MARLongitudinalResults):
        return result._fitted.parameters()
    return result._labelled


def notes_of(result: Poolable) -> list[Note]:
    labelled = labelled_of(result)
    notes = [note for model in labelled.fitted_models for note in model.notes]
    notes += [*labelled.step_cautions, *filling_cautions_of(labelled), *result._covariance_notes]
    if isinstance(result, FunctionalResults):
        doubt = caution(result._labelled)
        notes = [*filter(None, [doubt]), *notes, *result._labelled.notes, *result._estimate.notes]
    return notes
