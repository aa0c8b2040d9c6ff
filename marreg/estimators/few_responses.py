"""The degrees of freedom of an estimate that rests on a sparse cell of the model."""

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
    "determine, as with a dummy for each: the residuals hide the error, because the fit makes "
    "them sum to zero there.",
    InferenceWarning,
)


def limited_by_cells(estimate: Estimate, fit: Fit, slopes: Floats, *, alone: bool) -> Estimate:
    """The estimate with the degrees of freedom that its `slopes` in theta, (p, q), allow.

    The estimate is `alone` if it is a function of theta and nothing else.
    """
    in_theta = ThetaSlopes(np.nan_to_num(slopes), fit, limit=partial(_limited, fit), alone=alone)
    # The fit itself says which of its parameters have no standard error.
    return replace(estimate, in_theta=in_theta) if alone else _limited(fit, estimate, in_theta)


def _limited(fit: Fit, estimate: Estimate, in_theta: ThetaSlopes) -> Estimate:
    assert fit.cells is not None
    estimate = replace(estimate, in_theta=replace(in_theta, inverse_df=estimate.inverse_df))
    if not in_theta.alone:
        return _limited_in_part(estimate, fit, in_theta.slopes)
    inverse_df = fit.cells.inverse_df(in_theta.slopes)
    if np.isinf(inverse_df).any():
        estimate = estimate.with_note(_HIDDEN)
    return replace(estimate, inverse_df=inverse_df)


def _limited_in_part(estimate: Estimate, fit: Fit, slopes: Floats) -> Estimate:
    """The estimate with Satterthwaite's degrees of freedom, from theta's share of its variance.

    That share is at least what the model says, since a few responses may agree by chance.
    """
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
    if inverse_df.max() > 1 / FEW_DEGREES:
        estimate = estimate.with_note(_FEW)
    if estimate.inverse_df is not None:
        inverse_df = np.maximum(inverse_df, estimate.inverse_df)
    return replace(estimate, inverse_df=inverse_df)
