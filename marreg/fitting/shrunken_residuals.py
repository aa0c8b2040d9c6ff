"""What follows if the parameters are many for the responses, as with many short curves.

A case with the leverage h has a residual whose variance is 1 - h times its error's. Across all rows
the noise in the fitted means makes up for that, but it cannot where the rows share a fitted mean.
"""

from typing import TYPE_CHECKING

import numpy as np

from marreg._messages import counted
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg._wide_matrix import row_squares
from marreg.exceptions import InferenceWarning
from marreg.fitting.error_spread import variance_parameters

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit

_LEAST_LEVERAGE = 0.05  # on average; less takes under 2.5% from a standard deviation
_HARMLESS_BIAS = 0.5  # in standard errors; a 95% interval then still covers 92%


def has_short_residuals(fit: "Fit") -> bool:
    """Whether the fit takes more from the errors' spread than one standard error of that spread."""
    return bool(_is_material(fit, 0.0))


def narrow_spread_notes(fit: "Fit", mean_variances: Floats) -> list[Note]:
    """A warning if shrunken residuals make a group's distribution too narrow.

    The groups' fitted means have the given variances, in units of the residuals' variance.
    """
    if not _is_material(fit, mean_variances).any():
        return []
    text = (
        f"{_sizes(fit)}, so the residuals are about {1 - np.sqrt(1 - _leverage(fit)):.0%} smaller "
        "than the errors. The distribution at one point of one curve is too narrow by that much, "
        "and intervals for its spread, tail quantiles and shares may miss. Share parameters "
        "between the groups, or use get_prediction(), whose limits allow for this."
    )
    return [Note(text, InferenceWarning)]


def variance_bias_notes(fit: "Fit") -> list[Note]:
    """A warning if gamma mistakes uneven shrinkage of the residuals for heteroskedasticity."""
    if fit.spread is None or (fitted := fit.spread.estimated) is None:
        return []
    if not has_short_residuals(fit):
        return []
    precision, average = fit.plain_masses / fit.relative_variance, _leverage(fit)
    leverage = row_squares(fit.case_gradient @ fit.theta.to_params) * precision
    leverage *= average / leverage.mean()
    scores = fitted.basis @ (fitted.mass * (average - leverage)) / (2 * (1 - average))
    bias = fitted.influence(scores[None])[0, 1:]
    std_errs = np.sqrt(fit.covariance.variances(variance_parameters(fit)[1]))[-len(bias) :]
    biased = [
        f"{name!r} by about {size:+.2g}"
        for name, size, std_err in zip(fitted.model.names, bias, std_errs, strict=True)
        if abs(size) > _HARMLESS_BIAS * std_err
    ]
    if not biased:
        return []
    text = (
        f"{_sizes(fit)}, and the fit shrinks some residuals more than others. That biases the "
        f"parameters of variance= ({', '.join(biased[:3])}), whose intervals may miss. "
        "Share parameters between the groups, or pass a known variance."
    )
    return [Note(text, InferenceWarning)]


def _leverage(fit: "Fit") -> float:
    return float(1 - fit.df_resid / fit.n_cases)


def _is_material(fit: "Fit", made_up: Floats | float) -> Bools:
    """Whether the variance lost and not `made_up` is large beside its standard error.

    That standard error is the one for normal errors.
    """
    lost = (fit.n_cases - fit.df_resid) / max(fit.df_resid, 1) - made_up
    return np.asarray(lost > max(np.sqrt(2 / fit.n_cases), _LEAST_LEVERAGE))


def _sizes(fit: "Fit") -> str:
    size = counted(fit.n_cases - fit.df_resid, "parameter")
    return f"The model has {size} for {fit.n_cases:,} responses"
