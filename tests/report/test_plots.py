import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import ESTIMATORS, ROOT, fitted, survey

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_estimators_side_by_side():
    f = fitted(survey()).functional({r"$\notmath$": "y"})
    figure = f.plot()
    (axes,) = figure.axes
    assert [text.get_text() for text in axes.get_yticklabels()] == [
        *ESTIMATORS,
        "adaptive",
        "balanced",
    ]
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, f.comparison()[["ci_lower", "ci_upper"]])
    figure.savefig(io.BytesIO())


def test_groups_have_a_panel_for_each_quantity():
    f = fitted(survey()).functional({"level": "y", "share": "y > 3"}, by="g")
    level, share = f.plot().axes
    assert (level.get_title(), share.get_title()) == ("level", "share")
    assert [text.get_text() for text in share.get_yticklabels()] == ["g=a", "g=b", "g=c"]
    assert_allclose(share.collections[1].get_offsets()[:, 0], f.params.iloc[1::2])


def test_a_distribution_function_has_its_band():
    points = np.linspace(2.5, 4, 8)
    f = fitted(survey()).cdf(points, by="d")
    (axes,) = f.plot().axes
    assert_allclose(axes.lines[1].get_xydata(), np.column_stack([points, f.params.iloc[8:]]))
    top = axes.collections[1].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, f.conf_int(simultaneous=True)[1].iloc[8:].max())


def test_the_sensitivity_curve_marks_its_tipping_point():
    f, deltas = fitted(survey()).mean(), [-2, 0, 2]
    curve, _, tipping, _ = f.plot_sensitivity(deltas, null=3.6).axes[0].lines
    assert len(curve.get_xdata()) > 10
    table = f.sensitivity(curve.get_xdata(), null=3.6)
    assert_allclose(curve.get_ydata(), table["estimate"])
    assert_allclose(tipping.get_xdata(), table.tipping_point)


def test_diagnostics_thin_large_data_and_draw_the_normal_score():
    data = survey(60_000)
    data["y"] = data["y"] * 0 + data["x"] + np.random.default_rng(0).normal(0, 2, len(data))
    figure = fitted(data, "y ~ x").plot_diagnostics()
    assert (
        max(len(points.get_offsets()) for axes in figure.axes for points in axes.collections)
        <= 2000
    )
    residual, score = figure.axes[4].lines[0].get_xydata().T
    central = np.abs(residual) < 3
    assert_allclose(score[central], residual[central] / 4, atol=0.08)


def test_matplotlib_is_optional():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import marreg;"
        "res = marreg.MARNonlinearRegression([1, 2, 4, 3], [1, 2, 3, 4]).fit('ols');"
        "print(res.mean().summary()); res.mean().plot()"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert "Comparison" in run.stdout and "Plots need matplotlib" in run.stderr
