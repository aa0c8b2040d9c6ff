"""The Gini coefficient is exact where asked, and states its error where it bins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from marreg.double_sum.distribution import pair_ranks
from tests.support import fitted, survey

LEFT_SIDES = {"y": np.positive, "np.log(y)": np.exp, "np.sqrt(y)": np.square}


def by_ranks(values, masses):
    order = np.argsort(values, axis=None)
    values, masses = values.ravel()[order], masses.ravel()[order].astype(np.longdouble)
    masses /= masses.sum()
    return float((masses * values) @ (2 * np.cumsum(masses) - masses - 1) / (masses @ values))


def over_all_pairs(results, data, inverse):
    seen = data["y"].notna()
    values = np.add.outer(results.fittedvalues.to_numpy(), results.resid[seen].to_numpy())
    masses = np.outer(data["w"], (data["w"] * results.el_weights)[seen])
    groups = [data["d"] == d for d in (0, 1)]
    return np.array([by_ranks(inverse(values[rows]), masses[rows]) for rows in groups])


@pytest.mark.parametrize("left", LEFT_SIDES)
def test_the_exact_coefficient_is_that_of_all_pairs_and_the_binned_one_knows_its_error(left):
    data = survey(1000)
    if left == "np.sqrt(y)":
        data["y"] = (data["y"] - 3) ** 2  # so that some imputed roots are negative
    results = fitted(data, f"{left} ~ x + d", sample_weights="w")
    expected = over_all_pairs(results, data, LEFT_SIDES[left])
    exact, binned = results.gini(by="d", algorithm="exact"), results.gini(by="d")
    assert_allclose(exact.params, expected, rtol=1e-11)
    assert not exact.numerical_error.any()
    assert (np.abs(binned.params - expected) < binned.numerical_error).all()
    assert (binned.numerical_error < 0.02 * binned.bse).all()
    assert_allclose(exact.bse, binned.bse, rtol=0.01)


def test_responses_that_are_kept_count_exactly():
    data = survey(600)
    results, seen = fitted(data), data["y"].notna()
    imputed = np.add.outer(results.fittedvalues[~seen].to_numpy(), results.resid[seen].to_numpy())
    values = np.append(imputed, data["y"][seen])
    masses = np.append(np.full(imputed.size, 1 / seen.sum()), np.ones(seen.sum()))
    found = results.gini(estimator="partial_unweighted", algorithm="exact")
    assert_allclose(found.estimate, by_ranks(values, masses), rtol=1e-11)


def test_complete_cases_are_never_binned():
    data = survey(40_000, missing=False)
    found = fitted(data).gini(estimator="complete_case")
    assert_allclose(found.estimate, by_ranks(data["y"].to_numpy(), np.ones(40_000)), rtol=1e-11)


@pytest.mark.parametrize("to_original", [np.positive, np.negative, np.exp, np.square])
def test_slabs_with_ties_and_signed_masses_give_the_plain_sum(monkeypatch, to_original):
    monkeypatch.setattr(pair_ranks, "_SLAB", 20)
    rng = np.random.default_rng(0)
    first, second = np.arange(-10, 20) / 10, np.arange(-8, 8) / 10
    part = pair_ranks.OuterSum(first, rng.uniform(-0.3, 1, 30), second, rng.random(16))
    values = to_original(np.add.outer(first, second).ravel())
    masses = np.outer(part.first_masses, part.second_masses).ravel() / part.mass
    expected = masses @ np.abs(values - values[:, None]) @ masses
    assert_allclose(pair_ranks.mean_difference([part], to_original), expected, rtol=1e-12)


def test_beyond_the_limit_it_bins_and_says_so(monkeypatch):
    monkeypatch.setattr("marreg.quantities.inequality.MAX_PAIRS", 1000)
    results = fitted(survey(600))
    with pytest.warns(marreg.FallbackWarning, match="binned"):
        found = results.gini(algorithm="exact")
    assert (found.estimate, found.numerical_error > 0) == (results.gini().estimate, True)
