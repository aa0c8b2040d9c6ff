"""The examples in the README, the docs and the docstrings run, and print what they show.

On the site, an example whose output is written ``<Figure ...>`` also shows its figure.
"""

import doctest
import importlib
import pkgutil
import re
import runpy

import pandas as pd
import pytest

import marreg
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
OPTIONS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def code_blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page, "pycon")], ids=page_id
)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch, request):
    source = "\n".join(code_blocks(page, "pycon"))
    if ".plot" in source:
        pyplot = pytest.importorskip("matplotlib.pyplot")
        request.addfinalizer(lambda: pyplot.close("all"))
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        source, {"__name__": "__main__"}, page.name, str(page), 0
    )
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        result = doctest.DocTestRunner(optionflags=OPTIONS).run(test)
    assert result.attempted and not result.failed


def test_the_readme_example_prints_its_output(capsys):
    (code,), (output,) = (code_blocks(PAGES[0], language) for language in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == output


def test_docstrings():
    modules = [found.name for found in pkgutil.walk_packages(marreg.__path__, "marreg.")]
    results = [
        doctest.testmod(importlib.import_module(name), optionflags=OPTIONS) for name in modules
    ]
    assert sum(result.attempted for result in results) and not any(
        result.failed for result in results
    )


def test_the_ozone_example(capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / "ozone.py"))
    assert capsys.readouterr().out.count("Comparison of estimators") == 2


def test_the_nhefs_example():
    import statsmodels.formula.api as smf

    names = runpy.run_path(str(ROOT / "docs" / "examples" / "nhefs.py"))
    data = names["nhefs"]
    ols = smf.ols(" ".join(names["formula"].split()), data).fit()
    standardised = ols.predict(data.assign(qsmk=1)) - ols.predict(data.assign(qsmk=0))
    assert names["effect"].estimate == pytest.approx(standardised.mean())
    assert names["quantiles"].params.iloc[:3].is_monotonic_increasing


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_public_member():
    text = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    classes = [marreg.MARNonlinearRegression, marreg.MARRegressionResults, marreg.FunctionalResults]
    members = [name for cls in classes for name in dir(cls) if not name.startswith("_")]
    names = [*marreg.__all__, *marreg.simulation.__all__, *members]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
