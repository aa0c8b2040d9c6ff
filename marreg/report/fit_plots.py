"""Diagnostic plots of a fit. Points are thinned and curves binned, so size costs little."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, special

from marreg._typing import Bools, Floats
from marreg.fitting.fit import Fit
from marreg.fitting.propensity import Propensity
from marreg.inputs.requests.curve_grid import CurveLayout, possible_axes
from marreg.inputs.specification.fit_setup import is_row_wise
from marreg.quantities.fitted_model import FittedModel
from marreg.report.canvas import BLUE, GREY, ORANGE, PALETTE, label, needs_logarithms, panels
from marreg.report.curve_plot import draw_fit, fitted_curves, point_style, thinned
from marreg.report.discrete_plots import draw_calibration, draw_quantile_residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID = 400


def diagnostic_figure(fitted_model: FittedModel) -> "Figure":
    """The figure of diagnostics, with only the panels that have something to show."""
    fit = fitted_model.fit
    errors_vary = not fit.is_perfect and np.ptp(fit.residuals) > 0
    drawings: list[Callable[[Any], None]] = [partial(_data_and_fit, fitted_model)]
    shows_errors = "independent errors" in fit.law.assumptions
    if errors_vary and np.ptp(fit.case_fitted) > 0:
        drawings.append(partial(_residuals if shows_errors else draw_calibration, fit))
    propensity = None if fit.sample.observed.all() else fit.propensity
    if isinstance(propensity, Propensity) and np.ptp(propensity.probability) > 0:
        drawings.append(partial(_overlap, propensity.probability, fit.sample.observed))
    if "Poisson dispersion" in fit.law.assumptions:
        drawings.append(partial(draw_quantile_residuals, fit))
    elif errors_vary and shows_errors:
        drawings += [*_density_and_score(fit), partial(_normal_quantiles, fit)]
    figure, grid = panels(len(drawings), 4.2, 3.4)
    for draw, axes in zip(drawings, grid, strict=True):
        draw(axes)
    return figure


def _scatter(axes: Any, x: Floats, y: Floats, name: str, **style: Any) -> None:
    shown = thinned(len(x))
    if len(shown) < len(x):
        name += f" ({len(shown):,} of {len(x):,})"
    axes.scatter(x[shown], y[shown], label=name, **point_style(len(shown)), **style)


def _data_and_fit(fitted_model: FittedModel, axes: Any) -> None:
    axes.set_title("Data and fit")
    if (layout := _whole_model_as_curves(fitted_model)) is not None:
        logx = needs_logarithms(layout.x)
        draw_fit(axes, fitted_model, layout, fitted_curves(fitted_model, layout, logx), logx)
        return
    fit = fitted_model.fit
    _scatter(axes, fit.case_fitted, fit.sample.case_response, "observed", color=BLUE, linewidths=0)
    if len(imputed := fit.fitted[~fit.sample.observed]):
        _scatter(axes, imputed, imputed, "missing, at the fit", color=ORANGE, marker="|")
    ends = [fit.fitted.min(), fit.fitted.max()]
    axes.plot(ends, ends, color="black", linewidth=1)
    axes.set(xlabel="fitted value", ylabel=label(fitted_model.spec.left.text))
    axes.legend(fontsize="small")


def _whole_model_as_curves(fitted_model: FittedModel) -> CurveLayout | None:
    """If the mean depends on one numeric covariate, in a few groups at most."""
    spec, fit = fitted_model.spec, fitted_model.fit
    if len(possible_axes(spec)) != 1:
        return None
    layout = CurveLayout.read(spec, None, None)
    if layout.held or len(layout.groups) > len(PALETTE):
        return None
    return layout if is_row_wise(spec, fitted_model.mean, fit.theta.params, fit.fitted) else None


def _errors(fit: Fit) -> tuple[Floats, str]:
    """The residuals that the law takes as identically distributed, and their name."""
    if fit.modelled_spread is None:
        return fit.residuals, "residual"
    return fit.errors / np.sqrt(fit.plain_masses @ fit.errors**2), "standardised residual"


def _residuals(fit: Fit, axes: Any) -> None:
    fitted, (residuals, name) = fit.case_fitted, _errors(fit)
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
        axes.plot(centres, tails[0], "--", color=ORANGE, label=label("10% and 90%"))
        axes.plot(centres, tails[1], "--", color=ORANGE)
        axes.legend(fontsize="small")
    title = "Residuals: the lines should be level" if count >= 2 else "Residuals"
    axes.set(title=title, xlabel="fitted value", ylabel=name)


def _overlap(probability: Floats, observed: Bools, axes: Any) -> None:
    edges = np.linspace(0, 1, 41)
    for rows, name, colour in ((observed, "observed", BLUE), (~observed, "missing", ORANGE)):
        counts, _ = np.histogram(probability[rows], edges)
        axes.stairs(counts, edges, fill=True, alpha=0.5, color=colour, label=name)
    axes.set(title="Overlap", xlabel="probability of a response", ylabel="rows", xlim=(0, 1))
    axes.legend(fontsize="small")


def _density_and_score(fit: Fit) -> list[Callable[[Any], None]]:
    """A Gaussian kernel estimate, beside the normal law smoothed by the same kernel."""
    (residuals, name), masses = _errors(fit), fit.plain_masses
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
    # Where residuals are sparse, the score is noise.
    dense = (density > 0.02 * density.max()) & (density * bandwidth * len(residuals) > 1.5)
    dense &= (low <= points) & (points <= high)  # beyond, the histogram's end would bend it
    score = np.divide(-slope / step, density, out=np.full(_GRID, np.nan), where=dense)
    normal_score = np.where(dense, (points - centre) / variance, np.nan)
    title = "Score: a bend is the one-step's gain"
    drawings: list[Callable[[Any], None]] = [
        partial(
            _beside_normal, points, density, normal, title="Density", xlabel=name, ylim=(0, None)
        ),
        partial(
            _beside_normal, points, score, normal_score, title=title, xlabel=name, ylabel="-f'/f"
        ),
    ]
    return drawings if dense.any() else drawings[:1]


def _beside_normal(points: Floats, own: Floats, normal: Floats, axes: Any, **settings: Any) -> None:
    axes.plot(points, own, color=BLUE, label="residuals")
    axes.plot(points, normal, "--", color=GREY, label="normal")
    axes.set(**settings)
    axes.legend(fontsize="small")


def _normal_quantiles(fit: Fit, axes: Any) -> None:
    residuals, name = _errors(fit)
    cases = len(residuals)
    reach = -special.ndtri(0.5 / cases)
    ranks = np.unique((special.ndtr(np.linspace(-reach, reach, _GRID)) * cases).astype(np.intp))
    normal = special.ndtri((ranks + 0.5) / cases)
    axes.scatter(normal, np.sort(residuals)[ranks], s=10, color=BLUE, linewidths=0)
    axes.plot(normal, residuals.mean() + residuals.std() * normal, "--", color=GREY)
    axes.set(title="Tails: normality is not needed", xlabel="normal quantile", ylabel=name)
