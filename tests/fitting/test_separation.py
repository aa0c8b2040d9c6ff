"""Under separation, means and effects are those of the likelihood's limit."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression
from tests.support import events

ARMS = {"d": [0, 1]}
LINKS = sm.families.links
FAMILIES = {
    "logit": ("b", sm.families.Binomial()),
    "probit": ("b", sm.families.Binomial(LINKS.Probit())),
    "cloglog": ("b", sm.families.Binomial(LINKS.CLogLog())),
    "poisson": ("k", sm.families.Poisson()),
}


def sites(response="b", n=300, value=0, site="c", seed=0):
    """Every response at one site has this value."""
    data = events(n, seed)
    return data.assign(y=data[response].mask((data.g == site) & data[response].notna(), value))


def fitted(data, family="binomial", formula="y ~ x + d + g", fit=None, **options):
    return MARNonlinearRegression(formula, data, family=family, **options).fit(**(fit or {}))


@pytest.mark.parametrize("site", ["a", "c"])
@pytest.mark.parametrize(("name", "value"), [*((name, 0) for name in FAMILIES), ("logit", 1)])
def test_the_other_sites_get_the_fit_that_they_would_get_alone(name, value, site):
    response, family = FAMILIES[name]
    data = sites(response, value=value, site=site)
    with pytest.warns(marreg.InferenceWarning, match=r"Separation.*no finite.*'g\[T.c\]'"):
        res = fitted(data, family, fit={"cov_type": "HC0"})
    others = data[data.g != site]
    alone = smf.glm("y ~ x + d + g", others, family=family).fit(cov_type="HC0", tol=1e-12)
    lost = ["g[T.c]"] if site == "c" else ["Intercept", "g[T.b]", "g[T.c]"]
    assert list(res.params.index[res.params.isna()]) == list(res.bse.index[res.bse.isna()]) == lost
    assert_allclose(res.params[["x", "d"]], alone.params[["x", "d"]], rtol=1e-6)
    assert_allclose(res.bse[["x", "d"]], alone.bse[["x", "d"]], rtol=1e-5)
    expected = alone.predict(others).reindex(data.index, fill_value=value)
    assert_allclose(res.predict(), expected, rtol=1e-6)
    assert_allclose(res.mean().estimate, expected.mean(), rtol=1e-6)
    assert (res.get_prediction().summary_frame().mean_se.isna() == (data.g == site)).all()


def test_standard_errors_of_means_and_effects_match_the_jackknife():
    data = sites(n=120)

    def result(frame):
        res = fitted(frame, fit={"check": False})
        return marreg.stack(res.mean(estimator="partial"), res.mean(at=ARMS).contrast())

    left_out = np.array([result(data.drop(row)).estimate for row in data.index])
    assert_allclose(result(data).std_err, np.sqrt(len(data) - 1) * left_out.std(axis=0), rtol=0.08)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 3), min_size=2, max_size=5).filter(lambda k: len(set(k)) > 1))
def test_a_model_of_groups_gives_the_poststratified_share(counts):
    rows = [
        (site, np.nan if row >= 3 else float(row < count))
        for site, count in enumerate(counts)
        for row in range(4 + site)
    ]
    data = pd.DataFrame(rows, columns=["site", "y"])
    mean = fitted(data, formula="y ~ C(site)").mean()
    assert_allclose(mean.estimate, data.groupby("site").y.transform("mean").mean())
    assert np.isfinite(mean.std_err)


def test_an_arm_without_events_has_a_difference_but_no_ratio():
    data = events().assign(y=lambda d: d.b * (1 - d.d))
    arms = fitted(data, formula="y ~ x + d").mean(at=ARMS)
    assert arms.estimate.iloc[1] == 0
    assert_allclose(arms.contrast().estimate, -arms.estimate.iloc[0])
    with pytest.raises(marreg.UnavailableError, match="ratio needs"):
        arms.contrast(kind="ratio")
    with pytest.warns(marreg.InferenceWarning, match="no delta on the link's scale moves"):
        arms.contrast().sensitivity({"d == 1": [0, 3]})


def test_only_the_lost_coefficients_are_refused(recwarn):
    res = fitted(sites())
    assert_allclose(res.transform("exp(d)").estimate, np.exp(res.params["d"]))
    assert res.t_test("d = 0").pvalue > 0 and "Separation" in str(res.mean().summary())
    assert sum("Separation" in str(each.message) for each in recwarn) == 1
    with pytest.raises(marreg.UnavailableError, match="Separation"):
        res.transform("exp(g[T.c])")
    with pytest.raises(ValueError, match="unavailable"):
        res.t_test("g[T.c] = 0")


def test_rows_that_two_separations_pull_apart_are_named():
    data = sites().assign(flag=lambda d: ((d.index % 10 == 0) & (d.g != "c")) * 1)
    data["y"] = data.y.mask((data.flag == 1) & data.y.notna(), 1)
    res = fitted(data, formula="y ~ x + g + flag")
    assert not any("do not determine" in note for note in res.mean().summary().notes)
    with pytest.warns(marreg.OverlapWarning, match=f"the mean of {(data.g == 'c').sum()} rows"):
        res.mean(at={"flag": 1})
    assert (res.predict(data.assign(flag=1)).isna() == (data.g == "c")).all()


def test_a_count_without_an_upper_limit_is_refused():
    data = events().assign(y=lambda d: d.k * (1 - d.d))
    data.loc[data.y.isna().idxmax(), "d"] = -1
    res = fitted(data, "poisson", "y ~ x + d")
    with pytest.raises(marreg.UnavailableError, match="no upper limit"):
        res.mean()
    assert res.mean(where="d >= 0").estimate > 0


def test_saving_replicates_and_the_bootstrap_follow_the_limit():
    data = sites()
    res = fitted(data, sample_weights="w", fit={"cov_type": "survey", "cov_kwds": {"psu": "c"}})
    effect = res.mean(at=ARMS).contrast()
    res.save(file := io.BytesIO())
    file.seek(0)
    assert marreg.load(file).summary_frame().equals(res.summary_frame())
    weights = (data.c.to_numpy()[:, None] != np.arange(40)) * data.w.to_numpy()[:, None] * 40 / 39
    design = {"cov_type": "survey", "cov_kwds": {"replicate_weights": weights, "method": "jk1"}}
    replicated = fitted(data, sample_weights="w", fit=design).mean(at=ARMS).contrast()
    assert "Refitting failed" not in str(replicated.summary())
    assert_allclose(replicated.std_err, effect.std_err, rtol=0.1)
    assert effect.bootstrap(reps=10, rng=0).n_failed == 0
