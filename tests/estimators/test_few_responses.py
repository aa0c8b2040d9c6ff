"""Degrees of freedom and warnings follow the responses, and a covariance of low rank is caught."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import marreg
from marreg import InferenceWarning
from tests.support import fitted, survey

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}


def with_rare_level(responses, name="z"):
    """The level has 40 rows beside 400 others."""
    data = survey(440, missing=False)
    data.loc[:39, "g"] = name
    return data.assign(y=data["y"].mask((data.index >= responses) & (data.index < 40)))


def test_clusters_without_a_response_do_not_count():
    data = survey(600).assign(y=lambda frame: frame["y"].where(frame["c"] < 4))
    with pytest.warns(InferenceWarning, match="only 4 clusters with a response, of 40"):
        res = fitted(data, fit=CLUSTERED)
    cases = data.dropna()
    expected = smf.ols("y ~ x + d", cases).fit(cov_type="cluster", cov_kwds={"groups": cases["c"]})
    # statsmodels has (m - 1) / m, where marreg has (n - 1) / n
    assert_allclose(res.bse, expected.bse * np.sqrt((1 - 1 / 600) / (1 - 1 / len(cases))))
    assert res.t_test("x = 0").df_denom == res.get_prediction().df == 3
    assert res.mean().t_test([1]).df_denom <= 3
    with pytest.raises(ValueError, match="responses are in one cluster"):
        fitted(data.assign(y=data["y"].where(data["c"] == 0)), fit=CLUSTERED)


@pytest.mark.parametrize("name", ["z", "A"], ids=["last level", "baseline"])
@pytest.mark.parametrize("coding", ["g", "C(g, Sum)", "0 + g"])
def test_a_rare_level_has_its_own_degrees_of_freedom(name, coding):
    res = fitted(with_rare_level(6, name), f"y ~ {coding} + x")
    df = res.get_prediction({"g": [name, "b"], "x": [0, 0]}).df
    assert df[0] == pytest.approx(5, abs=0.3) and df[1] == res.df_resid
    if coding == "g" and name == "A":
        assert res.t_test("g[T.a] = g[T.b]").df_denom == res.df_resid


def test_two_levels_get_welchs_degrees_of_freedom():
    data = pd.DataFrame({"g": np.repeat(["a", "b", "c"], [6, 9, 30]), "y": np.sin(np.arange(45))})
    expected = (1 / 6 + 1 / 9) ** 2 / (1 / 6**2 / 5 + 1 / 9**2 / 8)
    assert fitted(data, "y ~ g").t_test("g[T.b] = 0").df_denom == pytest.approx(expected)


@pytest.mark.parametrize("baseline", "abc")
@pytest.mark.parametrize("coding", ["Treatment(baseline)", "Sum(baseline)"])
@pytest.mark.parametrize("others", ["x", "x + d + w"])
def test_every_level_is_found_where_all_lie_in_few_clusters(baseline, coding, others):
    data = survey(300, missing=False).eval("c = c % 6")
    data["g"] = np.array(list("aabbcc"))[data["c"]]
    res = fitted(
        data, f"y ~ C(g, {coding.replace('baseline', repr(baseline))}) + {others}", fit=CLUSTERED
    )
    levels = res.get_prediction({"g": list("abc"), "x": [0] * 3, "d": [0.5] * 3, "w": [2] * 3})
    assert_allclose(levels.df, 2 - 1, rtol=0.1)
    if coding.startswith("Treatment"):  # as in the t test on the four clusters' means
        assert_allclose(res.t_test(np.eye(len(res.params))[1:3]).df_denom, 4 - 2, rtol=0.1)


@pytest.mark.parametrize(("method", "argument"), [("conf_int", 0.05), ("transform", "2 * g[T.z]")])
def test_a_parameter_from_two_responses_warns(method, argument):
    res = fitted(with_rare_level(2), "y ~ g + x")
    with pytest.warns(InferenceWarning, match=r"few responses inform 'g\[T.z\]',"):
        getattr(res, method)(argument)


def test_a_treatment_in_few_clusters_has_few_degrees_of_freedom():
    res = fitted(survey(800).eval("treated = c < 5"), "y ~ x + treated", fit=CLUSTERED)
    assert 4 < res.t_test([0, 1, 0]).df_denom < 7
    assert res.t_test("x = 0").df_denom == 39


def test_every_parameter_of_a_group_in_few_clusters_has_its_degrees_of_freedom():
    data = survey(800, missing=False).eval("few = c < 5")
    res = fitted(data, "y ~ 0 + C(few) + C(few):x", fit=CLUSTERED)
    assert_allclose(res.t_test(np.eye(4)).df_denom, [39, 4, 39, 4])
    assert_allclose(res.t_test([0, 1, 0, -2]).df_denom, 4)


def test_a_line_through_few_responses_has_their_residual_degrees_of_freedom():
    data = with_rare_level(7).eval("rare = g == 'z'")
    res = fitted(data, "y ~ 0 + C(rare) + C(rare):x")
    assert_allclose(res.t_test(np.eye(4)[[1, 3]]).df_denom, 7 - 2)


def test_an_effect_has_few_degrees_of_freedom_although_its_arms_have_many():
    data = survey(800).eval("treated = c < 5").eval("y = y + 30 * x")
    res = fitted(data, "y ~ x + treated", fit=CLUSTERED)
    arms = res.mean(at={"treated": [False, True]})
    assert (arms.t_test(np.eye(2)).df_denom > 20).all()
    assert_allclose(arms.contrast().t_test([1]).df_denom, res.t_test([0, 1, 0]).df_denom, rtol=0.1)


@pytest.mark.parametrize("options", [{"at": {"g": list("abc")}}, {"by": "g"}], ids=["at", "by"])
def test_an_effect_has_more_degrees_of_freedom_than_either_small_arm(options):
    data = survey(900, missing=False)
    data = data.assign(g=np.array(list("abc"))[data["c"] % 3], y=data["y"].where(data["c"] < 6))
    arms = fitted(data, "y ~ g", fit=CLUSTERED).mean(**options)
    assert_allclose(arms.t_test(np.eye(3)).df_denom, 2 - 1, rtol=0.05)
    assert_allclose(arms.contrast().t_test(np.eye(2)).df_denom, 4 - 2, rtol=0.05)


def test_a_difference_between_single_clusters_says_why_it_has_no_standard_error():
    data = survey(800, missing=False).eval("x = x + 100")
    res = fitted(data, "y ~ 0 + C(c) + x", fit=CLUSTERED)
    assert res.bse.notna().all()  # the shared slope's error dominates each
    pair = marreg.stack(res.transform(lambda p: p.iloc[0]), res.transform(lambda p: p.iloc[1]))
    with pytest.warns(InferenceWarning, match="hide the error"):
        assert np.isnan(pair.t_test([1, -1]).sd).all()
    with pytest.warns(InferenceWarning, match="hide the error"):
        assert np.isnan(res.transform(lambda p: p.iloc[0] - p.iloc[1]).std_err)


@pytest.mark.parametrize("formula", ["y ~ C(c)", "y ~ C(c) + x"])
def test_dummies_for_the_clusters_have_no_standard_errors(formula):
    data = survey(800, missing=False)
    res = fitted(data, formula, fit=CLUSTERED)
    with pytest.warns(InferenceWarning, match="single clusters determine"):
        assert res.bse[:40].isna().all() and res.pvalues[:40].isna().all()
    assert np.isnan(res.get_prediction().se_mean).all()
    expected = smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["c"]})
    assert_allclose(res.bse[40:], expected.bse[40:])
    assert_allclose(res.mean().std_err, res.mean(estimator="complete_case").std_err, rtol=0.05)


def test_more_constraints_than_clusters_cannot_be_tested():
    data = survey(1500).assign(week=np.arange(1500) % 50)
    res = fitted(data, "y ~ C(week)", fit=CLUSTERED)
    with pytest.warns(InferenceWarning, match="49 constraints has rank 39"):
        assert np.isnan(res.wald_test(np.eye(50)[1:]).pvalue)
    with pytest.warns(InferenceWarning, match="20 constraints are many"):
        assert res.wald_test(np.eye(50)[1:21]).pvalue > 0


@pytest.mark.filterwarnings("error::marreg.InferenceWarning")
def test_constraints_that_repeat_each_other_count_once():
    res = fitted(survey(400), fit=CLUSTERED)
    assert_allclose(res.wald_test("x = 1, 2 * x = 2").pvalue, res.t_test("x = 1").pvalue)
    twice = marreg.stack(res.mean(), res.mean())
    assert twice.wald_test((np.eye(2), [3.2, 3.2])).df_num == 1


def test_notes_name_the_small_groups():
    res = fitted(with_rare_level(6))
    with pytest.warns(InferenceWarning, match=r"fewer than 10 responses.*concerns 'g=z'\.$"):
        res.mean(by="g", estimator="balanced")
    with pytest.warns(InferenceWarning, match=r"concerns ('c=\d+'(, )?){3} and \d+ more\.$"):
        res.mean(by="c", estimator="complete_case")


def test_an_error_gives_only_the_reason():
    data = survey(800, missing=False).eval("treated = c == 0").eval("x = x + 5 * treated")
    res = fitted(data, "y ~ x + treated", fit=CLUSTERED)
    with pytest.raises(marreg.UnavailableError, match=r"^Unavailable, because there are") as error:
        res.mean(at={"treated": True}, estimator="balanced")
    assert "by=" not in str(error.value)


@pytest.mark.filterwarnings("error::marreg.InferenceWarning")
def test_a_summary_does_not_caution_against_the_rivals():
    mean = fitted(with_rare_level(6), "y ~ x").mean(by="g")
    assert "fewer than 10 responses" not in mean.summary().as_text()
    with pytest.warns(InferenceWarning, match="balanced: A group has fewer than 10 responses"):
        mean.comparison()


def test_summaries_show_degrees_of_freedom_only_where_few_units_limit_them():
    def last_column(result):
        return [row[-1].strip() for row in result.summary().tables[1].data]

    res = fitted(with_rare_level(6), "y ~ 0 + g")
    assert last_column(res) == ["df", "402.0", "402.0", "402.0", "5.0"]
    rare = res.mean(where="g == 'z'", estimator="complete_case")
    assert last_column(rare) == ["df", f"{rare.t_test([1]).df_denom:.1f}"]
    for ordinary in (
        res.mean(by="d"),
        fitted(survey(12, missing=False), "y ~ x"),
        fitted(survey(), fit=CLUSTERED),
    ):
        assert last_column(ordinary)[0] == "0.975]"


def test_an_unknown_key_is_named():
    with pytest.raises(ValueError, match="Unknown key 'use_correction'"):
        fitted(survey(), fit={**CLUSTERED, "cov_kwds": {"groups": "c", "use_correction": True}})
    with pytest.raises(ValueError, match='belongs to cov_type="survey"'):
        fitted(survey(), fit={**CLUSTERED, "cov_kwds": {"strata": "g"}})
