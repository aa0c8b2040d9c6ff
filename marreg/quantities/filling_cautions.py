"""The warnings for the coefficients of a model with filled covariates.

Imputing and predicting need no caution, and a regression and at= bring their own.
"""

from marreg._notes import Note
from marreg.inputs.specification.filled_covariates import own_effect_warning
from marreg.quantities.fitted_model import FittedModel, LabelledQuantity


def filling_cautions(model: FittedModel) -> list[Note]:
    read = {reference.column for reference in model.mean.covariates.references}
    gaps = {column: rows for column, rows in model.spec.gaps.items() if column in read}
    return [own_effect_warning(gaps, "The model holds")] if gaps else []


def filling_cautions_of(labelled: LabelledQuantity) -> list[Note]:
    """The warnings of a quantity's models, if it is a function of their coefficients alone."""
    models = [] if labelled.estimators else labelled.fitted_models
    return [note for model in models for note in filling_cautions(model)]
