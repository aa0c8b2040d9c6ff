"""plot_fit, lines along a grid, ax=, users' text in plots, and folded summaries."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import marreg
from marreg.report.canvas import shortened
from tests.least_squares.grouped_data import LOGISTIC, doses, enzyme, model
from tests.support import ROOT, fitted, survey

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def curves(axes):
    return [line for line in axes.lines if line.get_linestyle() == "-"]


def bands(axes):
    fills = [one for one in axes.collections if "Poly" in type(one).__name__]
    return [
        pd.DataFrame(one.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"]) for one in fills
    ]


def entries(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
def test_the_fit_shows_the_data_the_predictions_and_the_missing_rows(cov_type):
    data = enzyme()
    groups = {"groups": np.arange(160) // 5} if cov_type == "cluster" else None
    res = model(data).fit("ols", cov_type=cov_type, cov_kwds=groups)
    (axes,) = res.plot_fit(alpha=0.1).axes
    assert entries(axes) == ["state=off", "state=on", "response missing"]
    rugs = [line for line in axes.lines if line.get_marker() == "|"]
    for k, (state, rows) in enumerate(data.groupby("state")):
        x, y = curves(axes)[k].get_data()
        assert len(x) >= 100 and (x[0], x[-1]) == (rows["conc"].min(), rows["conc"].max())
        frame = res.get_prediction({"conc": x, "state": [state] * len(x)}).summary_frame(0.1)
        assert_allclose(y, frame["mean"])
        assert_allclose(bands(axes)[k], frame[["mean_ci_lower", "mean_ci_upper"]])
        assert_allclose(axes.collections[k].get_offsets(), rows.dropna()[["conc", "rate"]])
        assert_allclose(rugs[k].get_xdata(), rows.loc[rows["rate"].isna(), "conc"])


def test_a_logarithmic_axis_keeps_the_zero_dose():
    data, truth = doses(2, 12, 1)
    res = model(data, LOGISTIC, start_params=truth).fit("ols")
    (axes,) = res.plot_fit(logx=True).axes
    x, y = curves(axes)[0].get_data()
    assert x[0] == 0 and y[0] == pytest.approx(res.params["low"])
    assert np.isfinite(bands(axes)[0].loc[0.0]).all()
    places = axes.transData.transform([(dose, 0) for dose in (0, 0.01, 0.1, 1)])[:, 0]
    assert axes.bbox.x0 < places[0] and np.diff(places)[1] == pytest.approx(np.diff(places)[2])
    assert model().fit("ols").plot_fit(logx=True).axes[0].get_xscale() == "log"


def test_other_covariates_are_held_at_typical_values():
    data = survey(201)
    res = fitted(data, "y ~ x + w + g", subset=data["c"] > 0)
    kept = data[data["c"] > 0]
    (axes,) = res.plot_fit("x", by=[]).axes
    x, y = curves(axes)[0].get_data()
    at = pd.DataFrame({"x": x, "w": kept["w"].median(), "g": kept["g"].mode()[0]})
    assert_allclose(y, res.predict(at))
    assert "w at its median, g at its mode" in axes.get_title()


def test_the_fit_of_arrays_and_of_a_function():
    data = enzyme()
    saturation = marreg.curve(lambda x, top=200, half=0.1: top * x / (half + x))
    res = marreg.MARNonlinearRegression(data["rate"].values, data["conc"].values, func=saturation)
    res = res.fit("ols")
    x, y = curves(res.plot_fit().axes[0])[0].get_data()
    assert_allclose(y, res.params[0] * x / (res.params[1] + x))


def test_a_rare_group_survives_thinning():
    data = survey(6_000, missing=False).assign(rare=np.arange(6_000) < 5)
    (axes,) = fitted(data, "y ~ x + rare").plot_fit().axes
    assert [len(points.get_offsets()) for points in axes.collections[:2]] == [1_000, 5]
    assert "1,005 of 6,000" in axes.get_title()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + w", {}, "x= one of 'x', 'w'"),
        ("y ~ g", {}, "no numeric covariate"),
        ("y ~ x", {"x": "w"}, "not a covariate"),
        ("y ~ x + g", {"x": "g"}, "Categories go in by="),
        ("y ~ x", {"by": "x"}, "at most 100"),
        ("y ~ x", {"logx": True}, "needs positive values"),
        ("y ~ I(x.rank())", {}, "other rows"),
    ],
)
def test_a_fit_that_cannot_be_drawn_says_why_and_leaves_no_figure(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(survey(), formula).plot_fit(**options)
    assert not pyplot.get_fignums()


def test_diagnostics_draw_a_smooth_curve_and_no_empty_panel():
    data = survey(12, missing=False)
    (axes,) = fitted(data.assign(y=data["x"] ** 2), "y ~ I(x**2)").plot_diagnostics().axes
    x, y = curves(axes)[0].get_data()
    assert len(x) >= 100
    assert_allclose(y, x**2, atol=1e-12)
    for missing, count in ((False, 5), (True, 6)):
        figure = fitted(survey(missing=missing), "y ~ I(x.rank())").plot_diagnostics()
        assert len(figure.axes) == count and all(axes.has_data() for axes in figure.axes)


def test_the_score_of_normal_errors_is_straight_to_its_ends():
    errors = special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    res = marreg.MARNonlinearRegression(errors, np.ones(len(errors))).fit("ols")
    own, normal = res.plot_diagnostics().axes[2].lines
    assert_allclose(own.get_ydata(), normal.get_ydata(), atol=0.03)


def test_a_grid_is_drawn_as_a_line_for_each_group():
    f = fitted(survey()).mean(at={"x": [0.5, -1 / 3, 0], "d": 1}, by="g", where="w > 1")
    (axes,) = f.plot(0.1).axes
    assert axes.get_xlabel() == "x" and entries(axes) == [f"g={g}, w > 1, d=1" for g in "abc"]
    rows = f.summary_frame(0.1).iloc[[4, 7, 1]]
    assert_allclose(axes.lines[1].get_xydata().T, [[-1 / 3, 0, 0.5], rows["estimate"]])
    assert_allclose(bands(axes)[1], rows[["ci_lower", "ci_upper"]])


def test_only_ordered_numbers_make_an_axis():
    data = survey().assign(label=lambda d: d["w"].astype("category"))
    res = fitted(data)
    both = marreg.stack(res.mean(by="w"), res.mean(by="w", estimator="complete_case"))
    assert_allclose(
        [line.get_ydata() for line in both.plot().axes[0].lines], both.params.values.reshape(2, 3)
    )
    for f in (res.mean(by="label"), res.mean(by="d"), fitted(data, "y ~ C(w)").mean(by="w")):
        assert not f.plot().axes[0].lines


def test_numbers_in_labels_are_short_but_distinct():
    f = fitted(survey()).mean(at={"x": [1 / 3, 2 / 3]})
    ticks = [text.get_text() for text in f.plot().axes[0].get_yticklabels()]
    assert ticks == ["at x=0.3333", "at x=0.6667"]
    assert shortened(["t=2019.083333", "t=2019.166667"]) == ["t=2019.1", "t=2019.2"]
    assert shortened(["123456.789012", "v1.234567", "1.23456789e-09"]) == [
        "123457",
        "v1.234567",
        "1.235e-09",
    ]


def one_panel_plots(res, by):
    return [
        lambda **ax: res.plot_fit(by=by, **ax),
        res.cdf([2, 3, 4, 5], by=by).plot,
        res.mean(at={res._fitted.spec.covariate_names[0]: [0, 0.2, 0.4]}, by=by).plot,
        res.mean(by=by).plot,
        res.mean().plot,
        res.transform("Intercept").plot,
        lambda **ax: res.mean().plot_sensitivity([-1, 1], **ax),
    ]


def test_every_plot_with_one_panel_takes_ax():
    res, (figure, grid) = fitted(survey(), "y ~ x"), pyplot.subplots(7)
    for plot, axes in zip(one_panel_plots(res, "d"), grid, strict=True):
        assert plot(ax=axes) is figure and axes.has_data()
    assert len(pyplot.get_fignums()) == 1
    res.cdf([2, 3, 4, 5], where="w > 1").plot(ax=grid[1])
    assert entries(grid[1]) == ["d=0", "d=1", "w > 1"]
    assert len({line.get_color() for line in grid[1].lines}) == 3
    with pytest.raises(ValueError, match="has 2 panels"):
        res.functional({"a": "y", "b": "y**2"}).plot(ax=grid[0])
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        res.mean().plot(ax=grid)


def test_users_text_stays_text():
    data = survey().rename(columns={"y": r"_$\y$", "x": r"_$\x$"})
    data["_STATE"] = np.where(data["d"], r"$\a$", "_b")
    res = fitted(data, r"Q('_$\\y$') ~ Q('_$\\x$')")
    figures = [plot() for plot in one_panel_plots(res, "_STATE")] + [res.plot_diagnostics()]
    for figure in figures:
        for text in figure.findobj(pyplot.Text):
            assert "$" not in text.get_text().replace(r"\$", "")
    for figure in figures[:3]:
        assert entries(figure.axes[0])[:2] == [r"_STATE=\$\a\$", "_STATE=_b"]
    figures[0].savefig(io.BytesIO())
    with pyplot.rc_context({"text.usetex": True}):
        assert entries(res.plot_fit(by="_STATE").axes[0])[1] == r"\_STATE=\_b"


NOTEBOOK = """
from IPython.core.interactiveshell import InteractiveShell
shell, shown = InteractiveShell.instance(), []
shell.enable_gui = lambda gui: None
shell.display_formatter.active_types = ["text/plain", "image/png"]
shell.display_pub.publish = lambda data, **_: shown.append("image/png" in data)
shell.displayhook.write_format_data = lambda data, _: shown.append("image/png" in data)
shell.displayhook.write_output_prompt = lambda: None
shell.run_cell('''%matplotlib inline
import marreg, matplotlib.pyplot as plt
res = marreg.MARNonlinearRegression([1, 2, 4, 3], [1, 2, 3, 4]).fit("ols")''').raise_error()
for cell in ("res.plot_fit()", "figure = res.plot_fit()", "res.plot_fit(ax=plt.subplot())"):
    shown.clear()
    shell.run_cell(cell).raise_error()
    print(sum(shown))
"""


def test_a_notebook_shows_each_figure_once(tmp_path, monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    run = subprocess.run([sys.executable, "-c", NOTEBOOK], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.split() == ["1", "1", "1"], run.stdout + run.stderr


def test_a_summary_folds_hundreds_of_dummies_for_readers_only():
    data = survey(600, missing=False).assign(firm=[f"({k % 120}]" for k in range(600)])
    res = fitted(data, "y ~ x + firm + g")
    summary = res.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex().replace("\\_", "_")):
        assert "firm: 119 coefficients; see them in summary_frame()" in text
        assert text.count("firm") == 2 and "T.b" in text
    assert summary.as_csv().count("firm[") == str(summary.tables[1]).count("firm[") == 119
    assert len(res.summary_frame()) == 123
