"""The summary of functions of theta, for which there are no estimators to compare."""

import pandas as pd

from marreg.inference.influence import Estimate
from marreg.quantities.filling_cautions import filling_cautions_of
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.report.functional_summary import RATIOS, functional_facts
from marreg.report.regression_summary import estimate_grid
from marreg.report.summary import Summary

_DELTA_METHOD = (
    "The delta method treats each function as linear near theta. A ratio with an uncertain "
    "denominator is far from that: transform its logarithm, or use bootstrap()."
)
_KNOWN = "Parameters that are taken as known add nothing to the standard errors."


def transform_summary(
    labelled: LabelledQuantity, estimate: Estimate, table: pd.DataFrame, alpha: float
) -> Summary:
    models = labelled.fitted_models
    carried = [*(note for each in models for note in each.notes), *labelled.notes, *estimate.notes]
    carried += filling_cautions_of(labelled)
    carried += labelled.covariance.notes_on(estimate, labelled.names)
    notes = [note.text for note in carried]
    notes += [_KNOWN if m.fit.method.theta_method == "fixed" else _DELTA_METHOD for m in models]
    if labelled.ratios is not None:
        notes.append(RATIOS)
    facts, grid = functional_facts(labelled), estimate_grid(table, "estimate", alpha)
    return Summary("Functions of the Parameters", facts, [grid], list(dict.fromkeys(notes)))
