"""Quantities of a yes/no response or a count, against plain sums and the jackknife."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import marreg
from marreg import MARNonlinearRegression
from marreg.double_sum.poisson_sums import poisson_mass
from tests.support import ESTIMATORS, events

COUNTS = np.arange(120.0)
PROBIT = sm.families.Binomial(sm.families.links.Probit())


def fit(data, response, family=None, **options):
    family = family or {"b": "binomial", "k": "poisson"}[response]
    model = MARNonlinearRegression(f"{response} ~ x + d", data=data, family=family)
    return model.fit(check=False, **options)


def masses(response, mean):
    law = stats.bernoulli if response == "b" else stats.poisson
    return law.pmf(COUNTS, np.asarray(mean)[:, None])


def gini(values, mass):
    below = np.cumsum(mass)[:-1]
    return (below * (1 - below)) @ np.diff(values) / (mass @ values)


@pytest.fixture(scope="module")
def data():
    return events()


@pytest.mark.parametrize("estimator", ["full", "partial", "aipw", "complete_case"])
@pytest.mark.parametrize("response", ["b", "k"])
def test_every_quantity_is_a_finite_sum(data, response, estimator):
    family, chance = {"b": "binomial", "k": "poisson"}[response], expit(0.7 + data.x)
    model = MARNonlinearRegression(
        f"{response} ~ x + d", data=data, family=family, sample_weights="w", propensity=chance
    )
    res, seen = model.fit(check=False), data[response].notna().to_numpy()
    own = {"full": 0 * seen, "aipw": seen / chance.to_numpy()}.get(estimator, 1 * seen)[:, None]
    by_row = own * (data[response].to_numpy()[:, None] == COUNTS)
    if estimator != "complete_case":
        by_row = by_row + (1 - own) * masses(response, res.fittedvalues)
    options = {"estimator": estimator, "by": "d", "where": "x > -0.8"}
    found = [
        res.mean(**options),
        res.var(**options),
        res.cdf(0.5, **options),
        res.quantile(0.6, **options),
        res.gini(**options),
        res.functional(f"x * sqrt({response})", **options),
    ]
    for arm in (0, 1):
        weights = (data.w * (data.d == arm) * (data.x > -0.8)).to_numpy()
        weights = weights / (weights @ by_row).sum()
        mass = weights @ by_row
        expected = [
            mass @ COUNTS,
            mass @ COUNTS**2 - (mass @ COUNTS) ** 2,
            mass[0],
            np.argmax(np.cumsum(mass) >= 0.6),
            gini(COUNTS, mass),
            (weights * data.x.to_numpy()) @ by_row @ np.sqrt(COUNTS),
        ]
        np.testing.assert_allclose([each.params.iloc[arm] for each in found], expected, rtol=1e-9)


@pytest.mark.parametrize(("response", "family"), [("b", PROBIT), ("k", "poisson")])
def test_influence_values_match_the_jackknife(data, response, family):
    """Leaving out one of many copies of a row is the derivative in its weight."""

    def quantities(weights):
        res = MARNonlinearRegression(
            f"{response} ~ x + d", data=data, family=family, sample_weights=weights
        ).fit(check=False, cov_type="HC0")
        margins = res.mean(at={"d": [0, 1]})
        parts = [margins, margins.contrast(), res.gini(), res.cdf(0), res.var(estimator="aipw")]
        return marreg.stack(*parts), res.functional(f"{response} > 0", estimator="hajek")

    whole, ones, step = marreg.stack(*quantities(None)), np.ones(len(data)), 1e-5
    for row in (data[response].first_valid_index(), int(data[response].isna().idxmax())):
        nudged = marreg.stack(*quantities(ones + step * (data.index == row)))
        slope = (nudged.params - whole.params) / step * len(data)
        np.testing.assert_allclose(whole.influence.iloc[row], slope, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("response", ["b", "k"])
def test_the_errors_of_margins_match_the_jackknife(data, response):
    def margins(rows):
        return fit(rows, response).mean(at={"d": [0, 1]})

    few = data[:100]
    left_out = np.array([margins(few.drop(row)).params for row in few.index])
    np.testing.assert_allclose(margins(few).bse, np.sqrt(99 * left_out.var(axis=0)), rtol=0.02)


@pytest.mark.parametrize("response", ["b", "k"])
def test_sensitivity_shifts_the_links_scale(data, response):
    res, missing = fit(data, response), data[response].isna()

    def rise(mean):
        moved = expit(logit(mean) + 0.7) if response == "b" else mean * np.exp(0.7)
        return masses(response, mean)[:, 0] - masses(response, moved)[:, 0]

    for estimator in [*ESTIMATORS[:-1], "balanced"]:
        table = res.functional(f"{response} > 0", estimator=estimator).sensitivity([0, 0.7])
        assert np.diff(table.estimate) == pytest.approx(np.mean(missing * rise(res.fittedvalues)))
    expected = missing[data.d == 1].mean() * rise(res.predict(data.assign(d=1))).mean()
    for estimator in ("full", "balanced"):
        share = res.functional(f"{response} > 0", estimator=estimator, at={"d": 1})
        assert np.diff(share.sensitivity([0, 0.7]).estimate) == pytest.approx(expected)
    far = res.quantile(0.9, estimator="aipw").sensitivity([3.0]).estimate.iloc[0]
    assert far == 1 if response == "b" else far > 20 and far % 1 == 0


def test_the_bootstrap_refits_the_likelihood(data):
    effect = fit(data, "b").mean(at={"d": [0, 1]}).contrast()
    np.testing.assert_allclose(effect.bootstrap(60, rng=0).bse, effect.bse, rtol=0.3)


def test_a_count_against_an_estimated_threshold_is_warned_of(data):
    res = fit(data, "k")
    with pytest.warns(marreg.InferenceWarning, match="the estimate jumps too"):
        res.functional("k > m", given={"m": res.mean()})


def test_an_h_that_grows_fast_or_is_undefined(data):
    res = fit(data.assign(k=data.k + 20), "k")
    expected = np.exp(res.fittedvalues * (np.e - 1)).mean()
    assert res.functional("exp(k)").estimate == pytest.approx(expected, rel=1e-9)
    with pytest.raises(ValueError, match="where the response is 0"):
        fit(data, "k").functional("log(k)")


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.floats(-8, 13))
def test_poisson_masses_keep_their_digits(power):
    mean = np.array([10.0**power])
    counts = np.floor(mean + np.sqrt(mean) * np.arange(4))
    ratios = poisson_mass(counts + 1, mean) / poisson_mass(counts, mean)
    np.testing.assert_allclose(ratios, mean / (counts + 1), rtol=1e-8)
    if power < 5:
        np.testing.assert_allclose(poisson_mass(counts, mean), stats.poisson.pmf(counts, mean))


def test_means_of_a_million():
    rng = np.random.default_rng(0)
    x = np.tile(np.linspace(-1, 1, 8), 100)
    frame = pd.DataFrame({"x": x, "k": rng.poisson(1e6 * np.exp(0.004 * x))})
    res = MARNonlinearRegression("k ~ x", data=frame, family="poisson").fit(check=False)
    means, counts = res.fittedvalues.to_numpy()[:8], np.arange(985_000.0, 1_015_000)
    mass = stats.poisson.pmf(counts, means[:, None]).mean(axis=0)
    assert res.var().estimate == pytest.approx(means.mean() + means.var(), rel=1e-10)
    levels = [0.01, 0.5, 0.9]
    assert list(res.quantile(levels).params) == list(counts[np.cumsum(mass).searchsorted(levels)])
    binned = res.gini()
    error = abs(binned.estimate - gini(counts, mass / mass.sum()))
    assert error <= binned.numerical_error < 0.2 * binned.std_err
    rough = res.functional(["k > 1001000", "k % 2"])
    error = np.abs(rough.params - [mass[counts > 1_001_000].sum(), 0.5])
    assert (error <= 4 * rough.numerical_error + 1e-9).all()
    assert 0 < rough.numerical_error.iloc[0] < 0.2 * rough.bse.iloc[0]


def test_without_a_family_no_check_presumes_independent_errors(data):
    rare = data.assign(y=data.b * (data.x > -0.5))
    with pytest.warns(marreg.DataWarning, match="two values"):
        res = MARNonlinearRegression("y ~ I(x > -0.5)", data=rare).fit("ols")
    assert res.diagnostics().summary_frame().verdict["error spread"] == "n/a"
    assert "Caution" not in res.functional("y == 1").summary().as_text()


@pytest.mark.parametrize("estimator", [*ESTIMATORS, "balanced"])
def test_without_a_family_every_spelling_of_an_event_agrees(data, estimator):
    with pytest.warns(marreg.DataWarning, match='family="binomial"'):
        model = MARNonlinearRegression("y ~ 0 + x + w", data=data.assign(y=2 + 3 * data.b))
    res, options = model.fit("ols", check=False), {"estimator": estimator, "by": "d"}
    events = [res.functional(h, **options) for h in ("(y - 2) / 3", "y == 5", "y > 2", "y >= 5")]
    for event in events[1:]:
        pd.testing.assert_frame_equal(
            event.summary_frame().set_axis([0, 1]), events[0].summary_frame().set_axis([0, 1])
        )
    mean = res.mean(**options)
    np.testing.assert_allclose(res.functional("y + 0", **options).bse, mean.bse)
    assert set(res.quantile([0.2, 0.8], **options).params) <= {2, 5}
    if estimator not in ("ipw", "complete_case"):
        np.testing.assert_allclose(res.cdf(3, **options).params, 1 - events[0].params)
        np.testing.assert_allclose(res.var(**options).params, (mean.params - 2) * (5 - mean.params))
        shifted = [each.sensitivity([0.3]).estimate.to_numpy() for each in (events[1], mean)]
        np.testing.assert_allclose(shifted[0], (shifted[1] - 2) / 3)
