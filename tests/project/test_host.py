"""marreg works under the host program's settings, and leaves them as they were."""

import contextlib
import io
import subprocess
import sys
import threading
import types
import warnings

import joblib
import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools import sm_exceptions

import marreg
from marreg import _parallel
from marreg.inputs.formulas.patsy_terms import parse_terms
from tests.support import ROOT, fitted, survey


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_carries_lambdas():
    f = fitted(survey(60)).functional(lambda x, y: y**2)
    with joblib.parallel_config(backend="multiprocessing"):
        found = f.bootstrap(4, rng=1, n_jobs=2)
    assert_allclose(found.replicates, f.bootstrap(4, rng=1).replicates, rtol=1e-12)


def closed():
    (stream := io.StringIO()).close()
    return stream


@pytest.mark.parametrize("stderr", [None, types.SimpleNamespace(write=len), closed()])
def test_any_stderr_will_do(stderr):
    with contextlib.redirect_stderr(stderr):
        assert fitted(survey(60)).mean().bootstrap(3, rng=0).n_failed == 0


def test_overlapping_runs_restore_the_blas_threads(monkeypatch):
    class Libraries:  # as in threadpoolctl 3.1, whose limit belongs to the process
        threads = 8

        @contextlib.contextmanager
        def limit(self, limits):
            before, self.threads = self.threads, limits
            yield
            self.threads = before

    libraries, seen = Libraries(), set()
    monkeypatch.setattr(_parallel, "_libraries", lambda: libraries)
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def run(entered, awaited):
        def replication(rng):
            seen.add(libraries.threads)
            entered.set()
            assert awaited.wait(30)

        _parallel.replicate(replication, 2, 0, None, "")

    second = threading.Thread(target=lambda: first_in.wait(30) and run(second_in, first_out))
    second.start()
    run(first_in, second_in)
    first_out.set()
    second.join()
    assert (libraries.threads, seen) == (8, {1})


FILTERS = """
import warnings
warnings.filterwarnings("error", "^Boom")
warnings.filterwarnings("ignore", "^Hush", module="__main__")
import marreg
from marreg._notes import Note, warn_of
from statsmodels.tools.sm_exceptions import ConvergenceWarning

def outcome(text):
    with warnings.catch_warnings(record=True) as caught:
        try:
            warn_of([Note(text, marreg.ConvergenceWarning)])
        except marreg.ConvergenceWarning:
            return "raised"
    return "shown" if caught else "ignored"

print(outcome("Boom"), outcome("Hush"), outcome("Other"))
warnings.simplefilter("always", ConvergenceWarning)
print(outcome("Boom"), outcome("Hush"))
"""


def test_filters_set_before_the_import_reach_convergence_warnings():
    run = subprocess.run([sys.executable, "-c", FILTERS], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.split() == ["raised", "ignored", "shown", "shown", "shown"], run.stderr


def test_a_filter_on_statsmodels_class_reaches_them_too():
    with warnings.catch_warnings(), pytest.raises(marreg.ConvergenceWarning):
        warnings.simplefilter("error", sm_exceptions.ConvergenceWarning)
        fitted(survey(), "y ~ a * x", start_params={"a": 0}, bounds={"a": (0, 0.1)})


def test_long_formulas_leave_the_recursion_limit_alone(monkeypatch):
    monkeypatch.delattr(sys, "setrecursionlimit")
    names = [f"v{k}" for k in range(700)]
    found = parse_terms(f"0 + ({' + '.join(names)}):w - v0:w")
    monkeypatch.undo()
    assert found == [[name, "w"] for name in names[1:]]


formulas = st.recursive(
    st.sampled_from(["a", "b", "c", "0", "1", "-1"]),
    lambda parts: st.builds(
        str.format,
        st.sampled_from(["{} {} {}", "({}) {} ({})"]),
        parts,
        st.sampled_from("+-*:/"),
        parts,
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(formulas)
def test_terms_are_those_of_patsy(text):
    try:
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
    except patsy.PatsyError:
        terms = []
    if terms:
        assert parse_terms(text) == [[factor.code for factor in term.factors] for term in terms]
    else:
        with pytest.raises(ValueError, match="formula"):
            parse_terms(text)


def test_maketables_shows_an_array_fit_with_its_own_intervals():
    maketables = pytest.importorskip("maketables")
    data = survey(20)
    design = np.column_stack([np.ones(20), data["x"]])
    results = marreg.MARNonlinearRegression(data["y"].to_numpy(), design).fit("ols")
    text = maketables.ETable([results], coef_fmt="b:.3f [ci95l:.3f, ci95u:.3f]").make(type="tex")
    assert all(f"{value:.3f}" in text for value in (*results.params, *results.conf_int().ravel()))
    assert type(results.params) is np.ndarray
