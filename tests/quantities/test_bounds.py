"""Manski's and Lee's bounds, against filling and trimming by hand, and against the jackknife."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import marreg
from tests.support import fitted, survey

DATA = survey(400).assign(y=lambda d: d.y.mask((d.d == 0) & (d.index % 3 == 0)))
LIMITS = (0, 10)
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}


def effect(data=DATA, fit=None, **options):
    return fitted(data, "y ~ d", fit={"check": False} | (fit or {}), **options).mean(by="d")


def ends(quantity, method, **options):
    found = quantity.bounds(method, **options)
    return np.array([found.lower, found.upper])


def manski_by_hand(y, d, w):
    treated, control = (
        [np.average(np.nan_to_num(y[arm], nan=end), weights=w[arm]) for end in LIMITS]
        for arm in (d == 1, d == 0)
    )
    return np.subtract(treated, control[::-1])


def lee_by_hand(y, d, w):
    """Each arm keeps its lowest, or its highest, responses up to the smaller response rate."""
    arms = [(y[arm & (y == y)], w[arm & (y == y)] / w[arm].sum()) for arm in (d == 1, d == 0)]
    rate = min(mass.sum() for _, mass in arms)

    def kept_mean(values, mass, sign):
        order = np.argsort(sign * values)
        return np.diff(np.minimum(mass[order].cumsum(), rate), prepend=0) @ values[order] / rate

    return np.array([kept_mean(*arms[0], sign) - kept_mean(*arms[1], -sign) for sign in (1, -1)])


def whole_rows_by_hand(y, d):
    """Without weights: the arm with the higher response rate loses a whole number of responses."""
    arms = [np.sort(y[arm & (y == y)]) for arm in (d == 1, d == 0)]
    sizes = [int(np.sum(d == arm)) for arm in (1, 0)]
    rate = min(Fraction(len(values), size) for values, size in zip(arms, sizes, strict=True))
    (treated, control), (k, m) = arms, (math.ceil(rate * size) for size in sizes)
    return [treated[:k].mean() - control[-m:].mean(), treated[-k:].mean() - control[:m].mean()]


METHODS = [("manski", {"limits": LIMITS}, manski_by_hand), ("lee", {}, lee_by_hand)]
ROW = st.tuples(st.sampled_from([np.nan, 0, 1, 1, 2.5, 7]), st.integers(0, 1), st.integers(1, 4))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(ROW, max_size=20))
def test_bounds_with_ties_and_weights_are_those_by_hand(rows):
    data = pd.DataFrame([(1, 0, 1), (3, 0, 2), (2, 1, 1), (1, 1, 3), *rows], columns=[*"ydw"])
    difference = effect(data, sample_weights="w").contrast()
    y, d, w = data.to_numpy().T
    assert_allclose(ends(difference, "manski", limits=LIMITS), manski_by_hand(y, d, w), atol=1e-12)
    assert_allclose(ends(effect(data).contrast(), "lee"), whole_rows_by_hand(y, d), atol=1e-12)
    backwards = effect(data[::-1], sample_weights="w").contrast()
    assert_allclose(ends(difference, "lee"), ends(backwards, "lee"), atol=1e-12)


def test_weighted_trimming_is_within_one_response_of_the_exact_share():
    y, d, w = DATA[["y", "d", "w"]].to_numpy().T
    inwards = (ends(effect(sample_weights="w").contrast(), "lee") - lee_by_hand(y, d, w)) * [1, -1]
    one_response = w.max() / w[(d == 0) & (y == y)].sum() * (np.nanmax(y) - np.nanmin(y))
    assert np.all((inwards >= 0) & (inwards < one_response))


def test_a_census_leaves_manskis_bounds_no_error_but_lees_that_of_randomising():
    census, sample = (
        effect(fit={"cov_type": "survey", "cov_kwds": {"fpc": fpc}}).contrast() for fpc in (1, None)
    )
    assert not census.bounds("manski", limits=LIMITS).summary_frame()["std_err_lower"].any()
    assert_allclose(census.bounds("lee").conf_int(), sample.bounds("lee").conf_int())


@pytest.mark.parametrize(("method", "options", "by_hand"), METHODS)
@pytest.mark.parametrize("design", ["rows", "clusters", "replicates"])
def test_standard_errors_are_the_jackknifes(method, options, by_hand, design):
    y, d, w = DATA[["y", "d", "w"]].to_numpy().T
    units = np.arange(400) if design == "rows" else DATA.c.to_numpy()
    weights = w[:, None] * (units[:, None] != np.unique(units))
    count = weights.shape[1]
    keywords = {"replicate_weights": weights * count / (count - 1), "method": "jk1"}
    fit = {"clusters": CLUSTERS, "replicates": {"cov_type": "survey", "cov_kwds": keywords}}
    found = effect(DATA, fit.get(design), sample_weights="w").contrast().bounds(method, **options)
    expected = np.sqrt((count - 1) * np.var([by_hand(y, d, each) for each in weights.T], axis=0))
    assert_allclose(found.summary_frame().iloc[0, 2:4], expected, rtol=0.05)


def test_the_interval_solves_imbens_and_manskis_equation():
    data = survey(missing=False).assign(y=lambda d: d.y.mask(d.index < 2))
    found = fitted(data, fit={"cov_type": "HC0"}).mean().bounds("manski", limits=LIMITS)
    both, errors, interval = found.summary_frame(0.1).to_numpy().reshape(3, 2)
    width = np.ptp(both) / errors.max()
    c = optimize.brentq(lambda c: stats.norm.cdf(c + width) - stats.norm.cdf(-c) - 0.9, 0, 3)
    assert_allclose(interval, both + c * errors * [-1, 1])


def test_with_nothing_missing_the_bounds_are_the_estimate():
    res = fitted(survey(missing=False), fit={"cov_type": "HC0", "estimator": "complete_case"})
    difference = res.mean(by="d").contrast()
    found = difference.bounds("manski", limits=LIMITS)
    assert_allclose([found.lower, found.upper], difference.estimate)
    assert_allclose(found.conf_int(), difference.conf_int())


def test_shares_need_no_limits_and_components_keep_their_places():
    res, rows = fitted(DATA, "np.log(y) ~ x"), DATA[DATA.x > 0]
    found = res.functional({"high": "y > 3.5", "y": "y"}, by="g", where="x > 0")
    found = marreg.stack(found, res.cdf(3.5)).bounds("manski", limits=LIMITS)
    assert found.lower["high[g=b, x > 0]"] == pytest.approx((rows.y[rows.g == "b"] > 3.5).mean())
    assert found.upper["y[g=c, x > 0]"] == pytest.approx(rows.y[rows.g == "c"].fillna(10).mean())
    assert found.upper.iloc[-1] == pytest.approx(1 - (DATA.y > 3.5).mean())
    arms = res.functional(["y > 3.5", "y"], by="g").contrast(reference="b").bounds("lee")
    for name, arm in (("y[g=a - g=b]", "a"), ("y[g=c - g=b]", "c")):
        pair = DATA[DATA.g.isin([arm, "b"])]
        expected = whole_rows_by_hand(pair.y.to_numpy(), (pair.g == arm).to_numpy())
        assert_allclose([arms.lower[name], arms.upper[name]], expected)
    both = marreg.stack(res.functional("y > 3.5", by="g"), res.functional("y", by="g"))
    assert both.contrast(reference="b").bounds("lee").lower.to_dict() == arms.lower.to_dict()
    assert "are trimmed" in arms.summary().notes[0]


def test_lees_bounds_in_project_star(reference_data):
    res = fitted(pd.read_csv(reference_data / "star.csv"), "read3 ~ small", fit={"check": False})
    found = res.mean(by="small").contrast().bounds("lee")
    assert_allclose([found.lower, found.upper], [3.70, 9.99], atol=0.005)


def test_other_quantities_are_refused():
    res = fitted(DATA, fit={"check": False})
    arms = res.mean(by="d")
    for quantity, method, options, words in [
        (res.quantile(0.5), "manski", {}, "serves means and shares"),
        (res.total(), "manski", {}, "serves means and shares"),
        (res.transform("2 * x"), "manski", {}, "serves means and shares"),
        (arms.contrast(kind="ratio"), "lee", {}, "serves means and shares"),
        (res.functional("y > m", given={"m": res.mean()}), "manski", {}, "serves means"),
        (res.mean(at={"d": [0, 1]}).contrast(), "lee", {}, 'by="arm"'),
        (arms, "lee", {}, "between randomised arms"),
        (arms, "manski", {}, r"pass limits="),
        (res.functional("y * (y > 100)"), "manski", {"limits": (1, 2)}, "cannot hold"),
        (arms, "manski", {"limits": (0, np.inf)}, "two finite numbers"),
        (arms.contrast(), "lee", {"limits": LIMITS}, "need no limits"),
        (arms, "worst", {}, "'manski', 'lee'"),
    ]:
        with pytest.raises(ValueError, match=words):
            quantity.bounds(method, **options)
