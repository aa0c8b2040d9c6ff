"""What the diagnostic plots show of a yes/no response or a count."""

from typing import Any

import numpy as np
from scipy import special, stats

from marreg.fitting.fit import Fit
from marreg.inference.influence import group_totals
from marreg.report.canvas import BLUE, GREY

_MOST_BINS, _CASES_PER_BIN = 20, 20
_POINTS = 400
_FURTHEST = 1e-12  # a tail probability, about seven standard deviations out


def draw_quantile_residuals(fit: Fit, axes: Any) -> None:
    """Draw Dunn and Smyth's (1996) residuals: standard normal if the counts are Poisson."""
    y = fit.sample.case_response
    below, up_to = stats.poisson.cdf([y - 1, y], fit.case_fitted)
    uniform = below + (up_to - below) * np.random.default_rng(0).random(len(y))
    residuals = np.sort(special.ndtri(uniform.clip(_FURTHEST, 1 - _FURTHEST)))
    reach = -special.ndtri(0.5 / len(y))
    ranks = np.unique((special.ndtr(np.linspace(-reach, reach, _POINTS)) * len(y)).astype(np.intp))
    normal = special.ndtri((ranks + 0.5) / len(y))
    axes.scatter(normal, residuals[ranks], s=10, color=BLUE, linewidths=0)
    axes.plot(normal, normal, "--", color=GREY)
    title = "Dispersion: on the line if Poisson"
    axes.set(title=title, xlabel="normal quantile", ylabel="quantile residual")


def draw_calibration(fit: Fit, axes: Any) -> None:
    """The mean response in bins of the fitted value, with two standard errors to each side."""
    count = min(max(fit.n_cases // _CASES_PER_BIN, 2), _MOST_BINS)
    edges = np.quantile(fit.case_fitted, np.linspace(0, 1, count + 1)[1:-1])
    found, bins = np.unique(edges.searchsorted(fit.case_fitted), return_inverse=True)
    shares = fit.plain_masses / np.bincount(bins, fit.plain_masses)[bins]
    fitted, observed, variance = (
        group_totals(shares, values, bins, len(found))
        for values in (fit.case_fitted, fit.sample.case_response, shares * fit.residuals**2)
    )
    axes.errorbar(fitted, observed, 2 * np.sqrt(variance), fmt="o", color=BLUE, markersize=4)
    axes.plot(fitted[[0, -1]], fitted[[0, -1]], "--", color=GREY)
    title = "Calibration: on the line, within error"
    axes.set(title=title, xlabel="mean fitted value", ylabel="mean response")
