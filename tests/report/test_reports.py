"""Summaries in every format, and other libraries' table tools."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import marreg
from marreg.report.numbers import significant
from tests.support import OZONE, OZONE_START, fitted, survey

NAMES = [
    "P(y<1)",
    "a_b^2",
    "<b>&amp;",
    "=1+1",
    '[x], "y"',
    r"~\{95%}#$1$",
    "*θ ≥ é 年",
    "-1+1",
    "@a",
]


def awkward_summaries():
    data = survey().rename(columns={"x": "<i>=x_1 %"})
    res = fitted(data, 'y ~ Q("<i>=x_1 %") + C(g)')
    f = res.functional(dict.fromkeys(NAMES, "y"))
    return [res.summary(), f.summary(), f.bootstrap(39, rng=0).summary()]


def test_the_summary_says_what_was_estimated_and_how(air):
    res = fitted(air, OZONE, "onestep", start_params=OZONE_START)
    f = res.functional("Ozone > 70")
    for text in map(str, (res.summary(), f.summary())):
        assert all(
            part in text for part in (OZONE, "one-step", "robust", "153", "116", "37 (24.2%)")
        )
    assert "hajek" not in text
    for estimator in ("full", "partial", "ipw", "complete_case", "balanced"):
        printed = re.search(rf"^{estimator} +(\S+) +(\S+)", text, re.MULTILINE).groups()
        expected = f.comparison().loc[estimator, ["estimate", "std_err"]]
        assert_allclose(np.array(printed, dtype=float), expected, rtol=1e-3)
    assert "[0.05" in str(f.summary(alpha=0.1))


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-9, 0), (1, 0), (1e9, 0), (1e-3, -1e6), (-1e100, 0)]
)
def test_any_magnitude_fits_80_columns_and_keeps_its_digits(scale, shift):
    name = "a rather long name " * 6
    data = survey().assign(y=lambda frame: frame["y"] * scale + shift).rename(columns={"x": name})
    res = fitted(data, f'y ~ Q("{name}") * d')
    f = res.functional({"short": "y", name: "y * d"})
    for summary in (res.summary(), f.summary()):
        assert max(map(len, str(summary).splitlines())) <= 80
    estimate, std_err = map(
        float, re.search(r"^short\s+(\S+) +(\S+)", str(summary), re.MULTILINE).groups()
    )
    assert abs(estimate - f.params["short"]) < 0.05 * std_err
    assert_allclose(std_err, f.bse["short"], rtol=1e-3)


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.floats(0, 1e300))
def test_numbers_keep_four_digits(value, std_err):
    text = significant(value, std_err)
    assert float(text) == pytest.approx(value, rel=5.1e-4, abs=0) and len(text) <= 15


def test_names_stay_text_in_html():
    class Reader(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.text = set(), ""

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    reader = Reader()
    reader.feed("".join(summary.as_html() for summary in awkward_summaries()))
    assert not reader.tags & {"b", "i"}
    assert all(name in reader.text for name in [*NAMES, "<i>=x_1 %"])


def test_names_stay_text_in_csv():
    cells = {
        cell for row in csv.reader(io.StringIO(awkward_summaries()[1].as_csv())) for cell in row
    }
    assert {f"'{name}" if name[0] in "=-@" else name for name in NAMES} <= cells
    assert not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(tmp_path):
    body = "\n\\clearpage\n".join(summary.as_latex() for summary in awkward_summaries())
    (tmp_path / "report.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert r"Overfull \vbox" not in run.stdout


def test_latex_escapes_names_and_notes():
    summary = awkward_summaries()[1]
    summary.add_extra_txt(["95% of a_b"])
    latex = summary.as_latex()
    assert r"95\% of a\_b" in latex and r"a\_b\textasciicircum{}2" in latex
    assert not re.search(r"(?<!\\)[%_^~<>#]", latex)


@pytest.fixture
def results():
    res = fitted(survey(), theta_method="onestep")
    return [res, res.functional({"x": "y", "share": "y > 3"})]


def test_notebooks_show_the_summary(results):
    for result in results:
        assert result._repr_html_() == result.summary()._repr_html_() == result.summary().as_html()
        assert "x" in repr(result) and len(result.summary().tables) >= 2


def assert_shows_every_estimate(text, results, digits):
    for result in results:
        assert all(f"{value:.{digits}f}" in text for value in (*result.params, *result.bse))


def test_summary_col(results):
    data = survey()
    results.append(
        marreg.MARNonlinearRegression(data["y"].to_numpy(), data[["x"]].to_numpy()).fit()
    )
    table = summary_col(results, stars=True, info_dict={"N": lambda result: str(result.nobs)})
    assert_shows_every_estimate(str(table), results, 4)
    assert "share" in str(table)


def test_stargazer(results):
    stargazer = pytest.importorskip("stargazer.stargazer")
    table = stargazer.Stargazer(results)
    for text in (table.render_html(), table.render_latex()):
        assert_shows_every_estimate(text, results, 3)
        assert f"{np.sqrt(results[0].scale):.3f}" in text and "nan" not in text


def test_maketables(results):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(results, coef_fmt="b:.3f \n (se:.3f)")
    assert_shows_every_estimate(table.make(type="tex"), results, 3)


def test_cov_params_selects_and_combines(results):
    for result in results:
        cov = result.cov_params()
        assert result.cov_params(column="x") == cov.loc["x", "x"]
        pd.testing.assert_frame_equal(result.cov_params(column=[1, 0]), cov.iloc[[1, 0], [1, 0]])
        matrix = np.arange(2.0 * len(cov)).reshape(2, -1)
        assert_allclose(result.cov_params(r_matrix=matrix), matrix @ cov.to_numpy() @ matrix.T)


def test_changing_what_was_returned_changes_no_later_result(results):
    for result in results:
        before = result.summary().as_text()
        for returned in (result.params, result.bse, result.cov_params(), result.conf_int()):
            returned.iloc[0] = 99.0
        assert result.summary().as_text() == before
