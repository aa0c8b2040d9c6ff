"""h with quantities that are estimated from the same rows."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import marreg
from marreg.inference.jumps import choose_quotients, row_slopes
from tests.inference.stratified_sample import STRATIFIED, by_design, jackknife, sample
from tests.support import events, fitted, survey


def relative(res, **options):
    """E y x / m, once with given= and once by the delta method."""
    mean = res.mean(**options)
    parts = marreg.stack(res.functional({"a": "y * x"}, **options), mean)
    return (
        res.functional("y * x / m", given={"m": mean}, **options),
        parts.transform(lambda p: p.iloc[0] / p.iloc[1]),
    )


def test_a_smooth_h_agrees_with_the_delta_method_wherever_it_is_estimated_anew():
    pair = relative(fitted(survey(), sample_weights="w"))
    tables = [each.comparison().drop("adaptive")[["estimate", "std_err"]] for each in pair]
    assert_allclose(*tables, rtol=1e-5)
    assert_allclose(*(each.sensitivity([-1, 1]) for each in pair), rtol=1e-5)
    assert_allclose(*(each.bootstrap(5, rng=0).conf_int(0.5) for each in pair), rtol=1e-5)


def test_the_poverty_rate_has_the_variance_of_the_closed_form():
    """For lognormal y, the influence function is 1(y < 0.6 m) - k 1(y < m), up to a constant."""
    data = survey(20_000, missing=False).assign(
        y=np.random.default_rng(1).lognormal(0, 0.6, 20_000)
    )
    res = fitted(data, "np.log(y) ~ x", fit={"estimator": "balanced"})
    poor = res.functional("y < 0.6 * m", given={"m": res.quantile(0.5)})
    z = np.log(0.6) / 0.6
    p, k = stats.norm.cdf(z), stats.norm.pdf(z) / stats.norm.pdf(0)
    assert_allclose(poor.std_err**2 * len(data), p * (1 - p) + k * k / 4 - k * p, rtol=0.05)
    assert poor.estimate == pytest.approx(
        np.mean(data["y"] < 0.6 * np.quantile(data["y"], 0.5, method="inverted_cdf"))
    )


def test_the_share_above_a_quantile_is_known_in_advance():
    res = fitted(survey(3000, missing=False), fit={"estimator": "balanced"})
    cut = res.quantile(0.9)
    share = res.functional("y > q", given={"q": cut})
    assert share.std_err < 0.1 * res.functional(f"y > {cut.estimate}").std_err


def test_a_jump_is_seen_in_a_large_sample():
    res = fitted(survey(300_000, missing=False), fit={"estimator": "balanced", "check": False})
    cut = res.quantile(0.99)
    share = res.functional("y > q", given={"q": cut})
    assert share.std_err < 0.1 * np.sqrt(0.99 * 0.01 / 300_000)


def test_functions_groups_totals_and_replicates():
    data, results = sample(900), []
    for design in (STRATIFIED, jackknife(data)):
        res = by_design(data, design)
        given = {"m": res.quantile(0.5), "sd": res.std()}
        h = {"text": "y < m - sd", "function": lambda x, y, sd, m: y < m - sd}
        results.append(res.total(h, given=given, by="d", estimator="hajek").summary_frame())
        assert_allclose(results[-1][::2], results[-1][1::2])
    assert_allclose(*(table["std_err"] for table in results), rtol=0.05)


def test_later_changes_to_a_variable_do_not_reach_h():
    res, share = fitted(survey()), 0.9
    poor = res.functional("y < share * m", given={"m": res.mean()})
    expected = res.functional("y < 0.9 * m", given={"m": res.mean()}).comparison()
    share = 2.0  # noqa: F841
    assert_allclose(poor.comparison(), expected)


def test_mistakes_name_the_fix():
    res = fitted(survey())
    mean = res.mean()
    for h, given, error, message in [
        ("y < m", {"m": mean.estimate}, TypeError, "Pass the result itself"),
        ("y < m", mean, TypeError, "takes results by name"),
        ("y < m", {"m": res.mean(by="d")}, ValueError, "holds 2 estimates"),
        ("y < x", {"x": mean}, ValueError, "as the data do"),
        (lambda x, y: y, {"m": mean}, ValueError, "does not use 'm'"),
        ("y < m", {"m": fitted(survey(seed=1)).mean()}, ValueError, "different rows"),
        (lambda x, y, median: y, {"m": mean}, TypeError, "argument 'median', but given="),
        (lambda x, y, m: y, None, TypeError, "given="),
        ("y < m0", {f"m{k}": mean for k in range(51)}, ValueError, "the limit is 50"),
        ("y < y.mean()", None, ValueError, "given="),
        ("y < median(y)", None, ValueError, r'given=\{"m": res.quantile\(0.5\)\}'),
    ]:
        with pytest.raises(error, match=message):
            res.functional(h, given=given)


def skewed(estimator):
    data = survey(150).assign(y=lambda frame: np.exp(1.5 * frame["y"]))
    return fitted(data, "np.log(y) ~ x + d", fit={"estimator": estimator, "check": False})


@pytest.mark.parametrize("estimator", ["full", "balanced"])
@pytest.mark.parametrize("rest", ["100 * y / m", "maximum(y - m, 0) / 20", "1e6 + exp(m / 40)"])
def test_a_jump_and_a_continuous_part_add_up(estimator, rest):
    res = skewed(estimator)
    parts = {"jump": "y > m", "rest": rest, "sum": f"(y > m) + {rest}"}
    given = {"m": res.quantile(0.5)}
    together = res.functional(parts, given=given).influence
    for name, h in parts.items():
        alone = res.functional(h, given=given).influence.iloc[:, 0]
        assert_allclose(alone, together[name], atol=1e-5 * alone.std())
    gap = together["sum"] - together["rest"] - together["jump"]
    assert gap.std() < 0.02 * together["sum"].std()


def test_a_jump_times_a_smooth_factor_agrees_with_the_delta_method():
    res = skewed("balanced")
    m = res.quantile(0.5)
    direct = res.functional("(y > m) * y / m", given={"m": m})
    parts = marreg.stack(res.functional("(y > m) * y", given={"m": m}), m)
    assert_allclose(direct.std_err, parts.transform(lambda p: p.iloc[0] / p.iloc[1]).std_err, 0.05)


@hypothesis.settings(max_examples=25, derandomize=True, deadline=None)
@hypothesis.given(st.floats(-1e4, 1e4), st.floats(-10, 10), st.floats(-10, 10), st.booleans())
def test_a_jump_is_told_from_any_slope_kink_or_bend(slope, kink, bend, is_heaped):
    y = np.random.default_rng(0).normal(0, 5, 4000)
    y = y.round() if is_heaped else y

    def h(m):
        continuous = slope * y * m + kink * np.abs(y - m) + bend * np.sin(y + m / 2)
        return np.column_stack([continuous + (y >= m), y > m])

    mixed, pure = choose_quotients(h, 0.0)
    assert mixed.jumps and pure.jumps and not pure.is_mixed


@pytest.mark.parametrize("pole", [-3, -1.2, -0.6])
def test_the_wide_window_neither_bends_the_smooth_part_nor_crosses_its_pole(pole):
    y = np.linspace(-5, 5, 20_001)[:, None]

    def h(m):
        return np.hstack([y**2 / (m - pole), (y > m) + 1 / (m - pole), np.maximum(y - m, 0)])

    quotients = choose_quotients(h, 0.0)
    assert [each.jumps for each in quotients] == [False, True, False]
    slopes = row_slopes(quotients, {place: h(place) for q in quotients for place in q.places})
    expected = [-np.mean(y**2) / pole**2, -0.1 - 1 / pole**2, -0.5]
    assert_allclose(slopes.mean(axis=0), expected, rtol=0.005)


def test_a_count_near_the_threshold_is_doubted():
    res = fitted(events(), "k ~ x + d", "ml", family="poisson")
    with pytest.warns(marreg.InferenceWarning, match="the estimate jumps too"):
        res.functional(f"k > m + {2.08 - res.mean().estimate}", given={"m": res.mean()})
