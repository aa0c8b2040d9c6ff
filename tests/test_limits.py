"""A request that cannot be met is refused before it starts, and the manual lists every limit."""

import importlib
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression, _limits
from tests.support import ROOT, fitted, survey

GRID = np.linspace(0.01, 0.99, 1000)


@pytest.fixture
def two_megabytes(monkeypatch):
    monkeypatch.setattr(_limits, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(_limits, "memory_left", lambda: 2e6)


REQUESTS = {
    "design": lambda: MARNonlinearRegression("y ~ C(c)", survey(7000)),
    "fit": lambda: fitted(survey(4000), "y ~ C(c)"),
    "prediction": lambda: fitted(survey(600), "y ~ C(c)").predict(survey(7000)),
    "grid": lambda: fitted(survey()).mean(at={"x": GRID[::10], "d": [0, 1]}),
    "endless grid": lambda: fitted(survey(), "y ~ x + d + w").mean(at=dict.fromkeys("xdw", GRID)),
    "levels": lambda: fitted(survey()).quantile(GRID),
    "curves by group": lambda: fitted(survey(600), "y ~ C(c)").cdf(5 * GRID[::10], by="c"),
    "covariance": lambda: fitted(survey()).cdf(5 * GRID).cov_params(),
    "band": lambda: fitted(survey()).cdf(2 + GRID[::3]).conf_int(simultaneous=True),
    "influence": lambda: fitted(survey(300)).cdf(5 * GRID).influence,
}


@pytest.mark.parametrize("name", REQUESTS)
def test_what_cannot_fit_in_memory_is_refused(two_megabytes, name):
    with pytest.raises(ValueError, match=r"needs at least .* GB of memory") as refusal:
        REQUESTS[name]()
    assert isinstance(refusal.value, MemoryError)


def test_what_fits_is_answered(two_megabytes):
    results = fitted(survey(300))
    whole, part = results.cdf(5 * GRID), results.cdf(5 * GRID[500:503])
    assert_allclose(whole.bse.iloc[500:503], part.bse)
    assert_allclose(np.diag(part.cov_params()), part.bse**2)


def test_memory_that_runs_out_midway_gets_the_remedy_too(monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    results = fitted(survey())
    monkeypatch.setattr("marreg.fitting.theta.least_squares", exhausted)
    monkeypatch.setattr("marreg.estimators.expectation._estimate", exhausted)
    with pytest.raises(ValueError, match=r"more memory than .* fit a sample"):
        fitted(survey())
    with pytest.raises(ValueError, match=r"more memory than .* fewer"):
        results.mean()


def test_five_hundred_levels_on_half_a_million_rows_pass_on_a_laptop(monkeypatch):
    monkeypatch.setattr(_limits, "memory_left", lambda: 14e9)
    with _limits.memory_for_fit(500_000, 501):
        pass
    monkeypatch.setattr(_limits, "memory_left", lambda: 2e9)
    with pytest.raises(ValueError, match=r"at least 6\.0 GB"):
        _limits.memory_for_fit(500_000, 501).__enter__()


def test_arrays_have_the_limit_on_parameters(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_PARAMETERS", 3)
    values = np.random.default_rng(0).normal(size=(30, 5))
    with pytest.raises(ValueError, match="4 parameters; the limit is 3"):
        MARNonlinearRegression(values[:, 0], values[:, 1:]).fit("ols")


def test_a_curve_with_a_point_for_every_row_is_refused():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(72_000, 2)), columns=["y", "x"])
    with pytest.raises(ValueError, match="72,000 points or levels on 72,000 rows"):
        fitted(data, "y ~ x").cdf(data["y"])


def test_standard_errors_of_very_many_quantities_are_refused(monkeypatch):
    monkeypatch.setattr("marreg.inference.covariance.MAX_POINTS", 10)
    monkeypatch.setattr("marreg.inference.covariance.MAX_INFLUENCE_VALUES", 2400)
    results = fitted(survey(), fit={"check": False})
    assert (results.cdf([2, 3, 3.5, 4], by="g").bse > 0).all()
    with pytest.raises(ValueError, match=r"15 quantities on 200 rows .* limit is 12"):
        results.cdf([2, 2.5, 3, 3.5, 4], by="g").conf_int()


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's accounts")
def test_the_memory_left_follows_ulimit():
    script = (
        "import resource, runpy, mmap; left = runpy.run_path('marreg/_limits.py')['memory_left'];"
        "resource.setrlimit(resource.RLIMIT_AS, (500_000_000, 500_000_000));"
        "before = left(); held = mmap.mmap(-1, 200_000_000); print(before, left())"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    before, after = map(float, run.stdout.split())
    assert 3e8 < before < 5e8
    assert before - after == pytest.approx(2e8, rel=0.02)


@pytest.mark.skipif(sys.platform == "win32", reason="has no containers' files")
@pytest.mark.parametrize(
    ("membership", "path"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_the_memory_left_follows_a_container(monkeypatch, membership, path):
    files = {
        "/proc/self/cgroup": membership,
        "/proc/self/status": "Name:\tpython\nRssAnon:\t 1000 kB",
        "/proc/meminfo": "SwapTotal:  2000 kB",
        "/sys/fs/cgroup/job/step/memory.max": "max",
        f"/sys/fs/cgroup/{path}": "50000000\n",
    }
    monkeypatch.setattr(_limits, "_text", lambda name: files.get(name.replace("//", "/"), ""))
    assert _limits.memory_left() == 50_000_000 + 1024 * 1000


def test_the_manual_lists_every_limit_with_its_value():
    in_code = {}
    for path in (ROOT / "marreg").rglob("*.py"):
        for name in re.findall(r"^(MAX_\w+) = \d", path.read_text("utf-8"), re.MULTILINE):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            in_code[name] = f"{getattr(importlib.import_module(module), name):,}"
    page = (ROOT / "docs" / "reference" / "limits.md").read_text("utf-8")
    listed = re.findall(r"\| ([\d,]+) <!-- (MAX_\w+) --> \|", page)
    assert {name: value for value, name in listed} == in_code
