"""The fitted mean on given rows, with its variance."""

from dataclasses import dataclass, replace

import numpy as np

from marreg._block_matrix import BlockMatrix, identity_like
from marreg._typing import Bools, Floats
from marreg._wide_matrix import select_rows
from marreg.fitting.fit import Fit
from marreg.fitting.sample import Variance
from marreg.inference.covariance import Covariance
from marreg.inference.influence import blocks
from marreg.least_squares.curve import Curve


@dataclass(frozen=True)
class Prediction:
    """Predicted means and their variances. Each array is (rows,), NaN where it is not known."""

    mean: Floats
    mean_variance: Floats
    error_variance: Floats
    inverse_df: Floats  # where few responses limit the degrees of freedom; else 0


def predict(
    fit: Fit,
    curve: Curve | None,
    complete: Bools,
    covariance: Covariance | None,
    variance: Variance | None = None,
) -> Prediction:
    """The predictions of `curve` on the `complete` rows, or if that is None on the model's.

    Variances need `covariance`.

    For the errors' variance on other rows, a weighted fit needs its `variance` there.
    """
    prediction = Prediction(*np.full((4, len(complete)), np.nan))
    prediction.inverse_df[:] = 0.0
    if not complete.any():
        return prediction
    theta = fit.theta
    prediction.mean[complete] = mean = fit.fitted if curve is None else curve.values(theta.params)
    if fit.separation is not None:
        open_rows = fit.separation.undetermined(curve or fit.sample.curve, theta.params)
        prediction.mean[complete] = mean = np.where(open_rows, np.nan, mean)
    if covariance is None:
        return prediction
    size = len(theta.params)
    coordinates = fit.linear_in_theta(np.zeros(size), identity_like(theta.to_params))
    by_blocks = isinstance(theta.to_params, BlockMatrix)
    compact = by_blocks and bool(covariance.design.plain_factor)
    variances = covariance.variances_of_sums(replace(coordinates, inverse_df=None), compact=compact)
    gradient = fit.gradient if curve is None else curve.jacobian(theta.params)
    rows = np.flatnonzero(complete)
    for block in blocks(len(gradient), 1 if compact else size):
        slopes = (select_rows(gradient, block) if by_blocks else gradient[block]) @ theta.to_params
        prediction.mean_variance[rows[block]] = variances(slopes)
        if fit.cells is not None:
            prediction.inverse_df[rows[block]] = fit.cells.inverse_df(slopes.T)
    prediction.mean_variance[np.isinf(prediction.inverse_df)] = np.nan
    if fit.separation is not None:  # nothing measures the error of a mean at the edge
        is_unknown = np.isnan(prediction.mean) | (prediction.mean_variance == 0)
        prediction.mean_variance[is_unknown] = np.nan
    variance = fit.sample.variance if curve is None else variance
    prediction.error_variance[complete] = fit.ssr / fit.df_resid * _relative(fit, variance, mean)
    return prediction


def _relative(fit: Fit, variance: Variance | None, mean: Floats) -> Floats | float:
    """The errors' variance, on the scale of `Fit.relative_variance`."""
    if fit.spread is None:
        return 1.0 if fit.method.family is None else fit.method.family.variance(mean)
    if variance is None:
        return np.nan
    return (fit.spread.unit * fit.spread.on(variance, mean).values) ** 2
