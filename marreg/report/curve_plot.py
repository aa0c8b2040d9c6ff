"""The data with the smooth fitted curve of each group, and its confidence band."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from marreg._messages import counted
from marreg._typing import Floats, Ints
from marreg.fitting.families import Family
from marreg.fitting.prediction import predict
from marreg.inference.covariance import at_most
from marreg.inference.intervals import critical_value
from marreg.inputs.requests.curve_grid import CurveLayout
from marreg.inputs.specification.fit_setup import curve_on
from marreg.quantities.fitted_model import FittedModel
from marreg.report import canvas
from marreg.report.canvas import GREY, label
from marreg.report.family_prediction import mean_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 2_000
_RUG_HEIGHT = 0.025  # of the axes
_MOST_RUGS = 7


@dataclass(frozen=True)
class FittedCurve:
    x: Floats
    mean: Floats
    std_err: Floats
    inverse_df: Floats  # where few responses limit the degrees of freedom; else 0
    error_variance: Floats

    def of_a_response(self) -> "FittedCurve":
        """With the standard error of a prediction for a new response."""
        return replace(self, std_err=np.sqrt(self.std_err**2 + self.error_variance))

    def band(self, alpha: float, df: float, family: Family | None) -> tuple[Floats, Floats]:
        reach = critical_value(alpha, at_most(self.inverse_df, df)) * self.std_err
        if family is not None:
            return mean_limits(family, self.mean, reach)
        return self.mean - reach, self.mean + reach


def fit_figure(
    fitted_model: FittedModel, layout: CurveLayout, df: float, alpha: float, logx: bool, ax: Any
) -> "Figure":
    logx = logx or (hasattr(ax, "get_xscale") and ax.get_xscale() != "linear")
    if logx and (layout.x.min() < 0 or layout.x.max() == 0):
        raise ValueError(
            f"A logarithmic axis needs positive values or zeros, and {layout.name!r} goes from "
            f"{layout.x.min():.4g} to {layout.x.max():.4g}. Use a linear axis."
        )
    if fitted_model.variance and fitted_model.variance.design:
        layout = replace(layout, of_spread=fitted_model.variance.design.references)
    curves = fitted_curves(fitted_model, layout, logx)
    bands = [curve.band(alpha, df, fitted_model.spec.family) for curve in curves]
    figure, (axes,) = canvas.panels(1, 6.4, 4.4, ax)
    colours = draw_fit(axes, fitted_model, layout, curves, logx)
    for curve, band, colour in zip(curves, bands, colours, strict=True):
        axes.fill_between(curve.x, *band, color=colour, alpha=0.2, linewidth=0, zorder=0.9)
    title = f"Fitted mean with pointwise {canvas.percent(alpha)} band"
    remarks = _remarks(fitted_model, layout)
    if fitted_model.fit.modelled_spread and not np.isnan(curves[0].error_variance).all():
        remarks = ["Dashed: prediction limits for normal errors", *remarks]
        for curve, colour in zip(curves, colours, strict=True):
            limits = np.transpose(curve.of_a_response().band(alpha, df, None))
            axes.plot(curve.x, limits, "--", color=colour, linewidth=0.8)
    if fitted_model.fit.method.theta_method == "fixed":
        title = "Mean at the given parameters"
    axes.set_title("\n".join(label(line, 60) for line in [title, *remarks]))
    axes.title.set_fontsize("medium")
    return figure


def fitted_curves(fitted_model: FittedModel, layout: CurveLayout, logx: bool) -> list[FittedCurve]:
    fit, grids = fitted_model.fit, [layout.grid(rows, logx) for rows in layout.groups]
    table = layout.table(grids)
    curve = curve_on(table, fitted_model.spec, fitted_model.mean, fit)
    variance = fitted_model.variance.along(layout.name, table) if fitted_model.variance else None
    with np.errstate(invalid="ignore"):  # a curve may be undefined between the data
        prediction = predict(fit, curve, np.ones(len(table), dtype=bool), fit.covariance, variance)
        std_errs = np.sqrt(np.maximum(prediction.mean_variance, 0.0))
    ends = np.cumsum([len(grid) for grid in grids])[:-1]
    columns = prediction.mean, std_errs, prediction.inverse_df, prediction.error_variance
    parts = (np.split(column, ends) for column in columns)
    return list(map(FittedCurve, grids, *parts))


def draw_fit(
    axes: Any,
    fitted_model: FittedModel,
    layout: CurveLayout,
    curves: list[FittedCurve],
    logx: bool,
) -> list[Any]:
    """The data and the curves, without bands. Returns the groups' colours."""
    sample, count = fitted_model.fit.sample, len(curves)
    colours, names = canvas.colours(count, axes), canvas.shortened(layout.labels)
    if logx:
        canvas.logarithmic_axis(axes, layout.x)
    cases = _shown(layout, sample.observed)
    style = point_style(sum(map(len, cases)))
    lines = []
    for curve, rows, colour, name in zip(curves, cases, colours, names, strict=True):
        axes.scatter(layout.x[rows], sample.response[rows], color=colour, linewidths=0, **style)
        lines += axes.plot(curve.x, curve.mean, color=colour, label=label(name), zorder=3)
    if not sample.observed.all():
        _rug(axes, [layout.x[rows] for rows in _shown(layout, ~sample.observed)], colours)
    axes.set(xlabel=label(str(layout.name)), ylabel=label(fitted_model.spec.left.text))
    if count >= canvas.MOST_IN_LEGEND:
        for line in lines:
            line.set(label=None, linewidth=0.8)
    canvas.legend(axes, lines if 1 < count < canvas.MOST_IN_LEGEND else [])
    return colours


def thinned(count: int, most: int = MOST_POINTS) -> Ints:
    """Positions to draw: all, or a fixed random choice."""
    if count <= most:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, most, replace=False)


def point_style(count: int) -> dict[str, float]:
    return {"s": 7, "alpha": 0.35} if count > 300 else {"s": 16, "alpha": 0.7}


def _shown(layout: CurveLayout, chosen: np.ndarray) -> list[Ints]:
    """Each group's chosen rows. If they are many, groups are thinned alike, so none vanishes."""
    groups = [rows[chosen[rows]] for rows in layout.groups]
    most = MOST_POINTS // (len(groups) if chosen.sum() > MOST_POINTS else 1)
    return [rows[thinned(len(rows), most)] for rows in groups]


def _remarks(fitted_model: FittedModel, layout: CurveLayout) -> list[str]:
    remarks, observed = [], fitted_model.fit.sample.observed
    if held := layout.held:
        categories = layout.categories
        words = [f"{name} at its {'mode' if name in categories else 'median'}" for name in held]
        if len(held) > 3:
            words = [f"{len(held)} other covariates at their medians or modes"]
        remarks.append(", ".join(words) + (" in each group" if len(layout.groups) > 1 else ""))
    if (shown := sum(map(len, _shown(layout, observed)))) < observed.sum():
        remarks.append(f"{shown:,} of {counted(observed.sum(), 'response')} shown")
    return ["; ".join(remarks)] if remarks else []


def _rug(axes: Any, places: list[Floats], colours: list[Any]) -> None:
    """Ticks below the data, a row for each group if they are few."""
    rows = len(places) if len(places) <= _MOST_RUGS else 1
    for position, (x, colour) in enumerate(zip(places, colours, strict=True)):
        low = 0.01 + _RUG_HEIGHT * (rows - 1 - position % rows)
        axes.plot(
            x,
            np.full(len(x), low + _RUG_HEIGHT / 2),
            "|",
            color=colour,
            alpha=0.9 if len(x) < 100 else 0.25,
            transform=axes.get_xaxis_transform(),
        )
    axes.margins(y=0.05 + 1.3 * _RUG_HEIGHT * (rows - 0.5))
    if "response missing" not in axes.get_legend_handles_labels()[1]:
        axes.plot([], [], "|", color=GREY, label="response missing")
