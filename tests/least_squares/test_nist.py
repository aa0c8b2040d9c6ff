"""NIST's certified nonlinear regressions, through the public interface."""

import os

import pytest

from tests.studies import nist

FOLDER = os.environ.get("MARREG_REFERENCE_DATA")
PROBLEMS = nist.load_problems(FOLDER) if FOLDER else {}

pytestmark = [
    pytest.mark.skipif(not FOLDER, reason="MARREG_REFERENCE_DATA is not set"),
    pytest.mark.filterwarnings("error::marreg.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::marreg.FallbackWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


# The study also takes the black box from the far start, which is slow.
@pytest.mark.parametrize(
    ("fitter", "start"),
    [
        (nist.marreg_formula, "start1"),
        (nist.marreg_formula, "start2"),
        (nist.marreg_black_box, "start2"),
    ],
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_certified_values_from_a_start(name, start, fitter):
    problem = PROBLEMS[name]
    params, bse = fitter(problem, problem.vector(start))
    assert nist.digits(params, problem.vector("params")) >= 6
    # Lanczos1's residuals are near 1e-13, so double precision holds only three of their digits.
    assert nist.digits(bse, problem.vector("bse")) >= (2 if name == "Lanczos1" else 4)


# The study runs them all; those with more parameters take up to seconds each.
@pytest.mark.parametrize("name", [name for name in PROBLEMS if len(PROBLEMS[name].names) <= 3])
def test_certified_minimum_without_a_start(name):
    params, _ = nist.marreg_formula(PROBLEMS[name], None)
    assert PROBLEMS[name].reaches_minimum(params)
