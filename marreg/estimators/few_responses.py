"""The degrees of freedom of an estimate that leans on a sparse cell of the model."""

from dataclasses import replace
from functools import partial

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats
from marreg.exceptions import InferenceWarning
from marreg.fitting.fit import Fit
from marreg.fitting.sparse_cells import FEW_DEGREES
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, ThetaSlopes
from marreg.inference.sampling_design import IndependentRows

_FEW = Note(
    "An estimate rests on a part of the model that only a few responses or clusters inform, so "
    "its interval cannot be trusted, and its standard error may be far too small. Merge rare "
    "levels.",
    InferenceWarning,
)
_HIDDEN = Note(
    "No standard error can be given for a function of parameters that single clusters or rows "
    "determine, as with a dummy for each: the residuals hide the error.",
    InferenceWarning,
)


def leaning_on(fit: Fit, slopes: Floats, *, alone: bool) -> ThetaSlopes:
    return ThetaSlopes(np.nan_to_num(slopes), fit, alone, partial(_limited, fit))


def limited_by_cells(estimate: Estimate, fit: Fit, slopes: Floats) -> Estimate:
    """`slopes`, (p, q), are an imputed estimate's in theta."""
    return _limited(fit, estimate, leaning_on(fit, slopes, alone=False))


def _limited(fit: Fit, estimate: Estimate, leaning: ThetaSlopes) -> Estimate:
    assert fit.cells is not None
    estimate = replace(estimate, leaning=replace(leaning, inverse_df=estimate.inverse_df))
    if not leaning.alone:
        return _by_thetas_share(estimate, fit, leaning.slopes)
    inverse_df = fit.cells.inverse_df(leaning.slopes)
    notes = (*estimate.notes, *[_HIDDEN] * bool(np.isinf(inverse_df).any()))
    return replace(estimate, inverse_df=inverse_df, notes=tuple(dict.fromkeys(notes)))


def _by_thetas_share(estimate: Estimate, fit: Fit, slopes: Floats) -> Estimate:
    """Few responses that happen to agree hide that share, so the model's own figure is a floor."""
    assert fit.cells is not None
    inverse_df = fit.cells.satterthwaite(slopes)
    if inverse_df.max(initial=0.0) * fit.df_resid <= 1:
        return estimate
    # Row by row, since a cell's influence values cancel within its clusters.
    rows = Covariance("HC0", IndependentRows(fit.nobs), fit.df_resid)
    through_theta = replace(fit.linear_in_theta(np.zeros(len(inverse_df)), slopes), inverse_df=None)
    theta = np.maximum(
        rows.variances(through_theta), np.sum((fit.model_root @ slopes) ** 2, axis=0)
    )
    whole = np.maximum(np.nan_to_num(rows.variances(estimate)), theta)
    inverse_df *= np.divide(theta, whole, out=np.zeros(len(whole)), where=whole > 0) ** 2
    notes = (*estimate.notes, *[_FEW] * bool(inverse_df.max() > 1 / FEW_DEGREES))
    if estimate.inverse_df is not None:
        inverse_df = np.maximum(inverse_df, estimate.inverse_df)
    return replace(estimate, inverse_df=inverse_df, notes=tuple(dict.fromkeys(notes)))
