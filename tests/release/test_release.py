"""Programs and files of each release keep their numbers."""

import functools
import json
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.location_scale import first_reaching, imputations
from tests.release import models, program
from tests.release.second import program as second

PROGRAMS = {"first": program, "second": second}
FITS = {"first": models.fits, "second": second.fits}
PINNED = {
    release: json.loads((module.FOLDER / "numbers.json").read_text())
    for release, module in PROGRAMS.items()
}
SAVED = {
    (release, path.stem.replace("_", " ")): path
    for release, module in PROGRAMS.items()
    for path in sorted((module.FOLDER / "saved").glob("*.marreg"))
}
COMPILED = {
    *("curve of a lambda", "curve in a lambda", "local subclass", "variables"),
    *("fit in a formula", "estimate in a formula", "pool in a formula", "fit in an attribute"),
}
OTHER_PYTHON = sys.version_info[:2] != (3, 11)
same_python = pytest.mark.skipif(OTHER_PYTHON, reason="the file holds Python 3.11's bytecode")

# NumPy 2 says so on reading the arrays that NumPy 1 pickled.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.core.numeric is deprecated")


@functools.cache
def sections(release):
    return PROGRAMS[release].sections(FITS[release]())


def assert_as_pinned(found, pinned):
    """To the rounding by which versions of NumPy and SciPy differ."""
    assert list(found) == list(pinned)
    for key, expected in pinned.items():
        assert_allclose(found[key], np.array(expected), rtol=1e-6, atol=1e-9, err_msg=key)


def without_limits_of_rare_shares(numbers):
    """The first of the cdf's three points has about 15 events, and its intervals are corrected."""
    table = np.array(numbers["cdf"]).reshape(3, -1, 5)
    table[0, :, 2:4] = 0.0
    return numbers | {"cdf": table.ravel()}


def without_pooled_residuals(numbers):
    """Under "wls", what came from unstandardised residuals is corrected, and tested below.

    That leaves theta, the predictions, the checks, every mean but the two unweighted ones, and
    the estimators that impute nothing.
    """
    rows, mean, function = (np.array(numbers[key]) for key in ("rows", "mean", "function"))
    kept = {
        "rows": np.delete(rows.reshape(5, -1), 2, axis=0),  # el_weights
        "mean": np.delete(mean.reshape(len(program.ESTIMATORS), -1), [1, 3], axis=0),
        "function": function.reshape(len(program.ESTIMATORS), -1)[[4, 5, 7], :-1],
    }
    return {key: kept.get(key, value) for key, value in numbers.items() if key != "median"}


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in PINNED for name in PINNED[r]])
def test_the_program_gives_the_released_numbers(release, name):
    found, pinned = sections(release)[name](), PINNED[release][name]
    if release == "first" and "cdf" in pinned:
        found, pinned = map(without_limits_of_rare_shares, (found, pinned))
    if name == "wls":
        found, pinned = map(without_pooled_residuals, (found, pinned))
    assert_as_pinned(found, pinned)


@pytest.mark.parametrize(("release", "name"), SAVED)
def test_released_files_open_whole(release, name):
    if name in COMPILED and OTHER_PYTHON:
        with pytest.raises(ValueError, match=r"Load it with Python 3\.11"):
            marreg.load(SAVED[release, name])
    else:
        found = PROGRAMS[release].of_fit(marreg.load(SAVED[release, name]))
        pinned = PINNED[release][name]
        if name == "wls":
            found, pinned = map(without_pooled_residuals, (found, pinned))
        assert_as_pinned(found, pinned)


@pytest.mark.filterwarnings("ignore::marreg.exceptions.ModelWarning")
def test_a_released_weighted_fit_imputes_from_standardised_residuals():
    res = marreg.load(SAVED["first", "wls"])
    spread = np.sqrt(models.sample()["w"][res.fittedvalues.index])
    y, masses = imputations(res, spread)
    assert_allclose(res.el_weights.dropna(), masses * len(masses))
    assert_allclose(res.functional(lambda x, y: np.sin(y)).estimate, np.mean(np.sin(y) @ masses))
    assert_allclose(res.mean(estimator="unweighted").estimate, y.mean())
    median = first_reaching(y, np.broadcast_to(masses, y.shape), 0.5)
    assert_allclose(res.quantile(0.5).estimate, median)


@same_python
def test_a_fit_inside_a_released_file_is_whole_and_saves_again(tmp_path):
    marreg.load(SAVED["second", "fit in an attribute"]).save(tmp_path / "again.marreg")
    kept = marreg.load(tmp_path / "again.marreg").model.kept
    fresh = marreg.MARNonlinearRegression("dose ~ np.exp(x)", data=models.sample(60)).fit("ols")
    assert_as_pinned(second.of_fit(kept), second.of_fit(fresh))


@same_python
def test_a_functional_inside_a_released_file_says_what_it_lost():
    centre = marreg.load(SAVED["second", "estimate in a formula"]).model._spec.variables["centre"]
    assert centre.params["mean(dose)"] == pytest.approx(models.sample(60)["dose"].mean())
    with pytest.raises(AttributeError, match=r"not std_err\. Compute it again"):
        _ = centre.std_err


@pytest.mark.parametrize("release", PROGRAMS)
def test_a_released_pickle_points_to_save(release):
    with pytest.raises(ValueError, match=r"another version of marreg.*save"):
        pickle.loads((PROGRAMS[release].FOLDER / "saved" / "model.pickle").read_bytes())
