"""Diagnostic plots of a fit. Points are thinned and curves binned, so size costs little."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, special

from marreg._typing import Floats, Ints
from marreg.exceptions import UnavailableError
from marreg.fitting.fit import Fit
from marreg.quantities.fitted_model import FittedModel
from marreg.report.canvas import BLUE, GREY, ORANGE, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 2_000
_GRID = 400


def diagnostic_figure(fitted_model: FittedModel) -> "Figure":
    fit = fitted_model.fit
    figure, (data, spread, overlap, density, score, quantiles) = panels(6, 4.2, 3.4)
    _data_and_fit(data, fitted_model)
    _residuals(spread, fit)
    _overlap(overlap, fit)
    if fit.is_perfect or np.ptp(fit.residuals) == 0:
        for axes in (density, score, quantiles):
            _explain(axes, "The residuals are all equal.")
    else:
        _density_and_score(density, score, fit)
        _normal_quantiles(quantiles, fit.residuals)
    return figure


def _thinned(count: int) -> Ints:
    if count <= _MOST_POINTS:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, _MOST_POINTS, replace=False)


def _scatter(axes: Any, x: Floats, y: Floats, name: str, **style: Any) -> None:
    shown = _thinned(len(x))
    if len(shown) < len(x):
        name += f" ({len(shown):,} of {len(x):,})"
    crowded = len(shown) > 300
    axes.scatter(
        x[shown],
        y[shown],
        s=7 if crowded else 16,
        alpha=0.35 if crowded else 0.7,
        label=name,
        **style,
    )


def _data_and_fit(axes: Any, fitted_model: FittedModel) -> None:
    spec, fit = fitted_model.spec, fitted_model.fit
    x, name, observed = fit.fitted, "fitted value", fit.sample.observed
    if len(spec.covariate_names) == 1:
        values = spec.table.raw(spec.covariate_names[0])
        if values.dtype.kind in "fiu":
            x, name = np.asarray(values, dtype=np.float64), str(spec.covariate_names[0])
    _scatter(axes, x[observed], fit.sample.case_response, "observed", color=BLUE, linewidths=0)
    if not observed.all():
        _scatter(
            axes,
            x[~observed],
            fit.fitted[~observed],
            "missing, at the fit",
            color=ORANGE,
            marker="|",
        )
    line = np.concatenate([_thinned(len(x)), [x.argmin(), x.argmax()]])
    line = line[np.argsort(x[line])]
    axes.plot(x[line], fit.fitted[line], color="black", linewidth=1)
    axes.set(title="Data and fit", xlabel=label(name), ylabel=label(spec.left.text))
    axes.legend(fontsize="small")


def _residuals(axes: Any, fit: Fit) -> None:
    fitted, residuals = fit.case_fitted, fit.residuals
    _scatter(axes, fitted, residuals, "residuals", color=BLUE, linewidths=0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    count = min(len(fitted) // 20, 20)
    if count >= 2:
        edges = np.unique(np.quantile(fitted, np.linspace(0, 1, count + 1)[1:-1]))
        bins = edges.searchsorted(fitted)
        groups = [bins == number for number in np.unique(bins)]
        centres = [fitted[group].mean() for group in groups]
        tails = np.array([np.quantile(residuals[group], [0.1, 0.9]) for group in groups]).T
        axes.plot(
            centres, [residuals[group].mean() for group in groups], color=ORANGE, label="mean"
        )
        axes.plot(centres, tails[0], "--", color=ORANGE, label="10% and 90%")
        axes.plot(centres, tails[1], "--", color=ORANGE)
    axes.set(title="Residuals: the lines should be level", xlabel="fitted value", ylabel="residual")
    axes.legend(fontsize="small")


def _overlap(axes: Any, fit: Fit) -> None:
    observed, propensity = fit.sample.observed, fit.propensity
    axes.set_title("Overlap")
    if observed.all():
        _explain(axes, "No response is missing.")
    elif isinstance(propensity, UnavailableError):
        _explain(axes, f"There is no propensity, because {propensity}")
    else:
        edges = np.linspace(0, 1, 41)
        for rows, name, colour in ((observed, "observed", BLUE), (~observed, "missing", ORANGE)):
            counts, _ = np.histogram(propensity.probability[rows], edges)
            axes.stairs(counts, edges, fill=True, alpha=0.5, color=colour, label=name)
        axes.set(xlabel="probability of a response", ylabel="rows", xlim=(0, 1))
        axes.legend(fontsize="small")


def _density_and_score(density_axes: Any, score_axes: Any, fit: Fit) -> None:
    """A Gaussian kernel estimate, beside the normal law smoothed by the same kernel."""
    residuals, masses = fit.residuals, fit.plain_masses
    centre = masses @ residuals
    deviation = np.sqrt(masses @ (residuals - centre) ** 2)
    low, first, third, high = np.quantile(residuals, [0.005, 0.25, 0.75, 0.995])
    scale = min(deviation, (third - first) / 1.349) or deviation
    bandwidth = max(0.9 * scale * len(residuals) ** (-1 / 7), (high - low) / _GRID)
    heights, edges = np.histogram(
        residuals, _GRID, (low - 3 * bandwidth, high + 3 * bandwidth), weights=masses
    )
    step, points = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    density, slope = (
        ndimage.gaussian_filter1d(
            heights / step, bandwidth / step, order=order, mode="constant", truncate=6
        )
        for order in (0, 1)
    )
    variance = deviation**2 + bandwidth**2
    normal = np.exp(-((points - centre) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    density_axes.plot(points, density, color=BLUE, label="residuals")
    density_axes.plot(points, normal, "--", color=GREY, label="normal")
    density_axes.set(title="Density", xlabel="residual", ylim=(0, None))
    # Where residuals are sparse, the score is noise.
    dense = (density > 0.02 * density.max()) & (density * bandwidth * len(residuals) > 1.5)
    score = np.divide(-slope / step, density, out=np.full(_GRID, np.nan), where=dense)
    score_axes.plot(points, score, color=BLUE, label="residuals")
    score_axes.plot(
        points[dense], (points[dense] - centre) / variance, "--", color=GREY, label="normal"
    )
    score_axes.set(title="Score: a bend is the one-step's gain", xlabel="residual", ylabel="-f'/f")
    for axes in (density_axes, score_axes):
        axes.legend(fontsize="small")


def _normal_quantiles(axes: Any, residuals: Floats) -> None:
    cases = len(residuals)
    reach = -special.ndtri(0.5 / cases)
    ranks = np.unique((special.ndtr(np.linspace(-reach, reach, _GRID)) * cases).astype(np.intp))
    normal = special.ndtri((ranks + 0.5) / cases)
    axes.scatter(normal, np.sort(residuals)[ranks], s=10, color=BLUE, linewidths=0)
    axes.plot(normal, residuals.mean() + residuals.std() * normal, "--", color=GREY)
    axes.set(title="Tails: normality is not needed", xlabel="normal quantile", ylabel="residual")


def _explain(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, label(text), ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
