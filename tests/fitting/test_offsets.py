"""offset= and exposure=, against statsmodels and against the same mean as a nonlinear formula."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression
from tests.support import events, fitted, survey

DATA = events().assign(years=lambda d: 1 + d.c / 10, y=survey(300).y)
DATA["k"] = np.random.default_rng(0).poisson(DATA.years * np.exp(0.5 * DATA.x)) + 0 * DATA.k
CASES = DATA.dropna()


def counts(data=DATA, fit=None, **options):
    return fitted(data, "k ~ x + d", "ml", fit, family="poisson", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"exposure": "years"},
        {"exposure": DATA.years[::-1]},
        {"exposure": DATA.years.to_numpy()},
        {"offset": "log(years)"},
        {"offset": np.log(DATA.years)},
        {"offset": "log(years / w)", "exposure": "w"},
    ],
)
def test_a_poisson_fit_is_statsmodels(options):
    rows = DATA.c > 5
    res, cases = counts(fit={"cov_type": "HC0"}, subset=rows, **options), DATA[rows].dropna()
    glm = smf.glm("k ~ x + d", cases, family=sm.families.Poisson(), exposure=cases.years)
    expected = glm.fit(cov_type="HC0", tol=1e-12)
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)
    means = expected.predict(DATA[rows], exposure=DATA.years[rows])
    assert res.mean().estimate == pytest.approx(means.mean())
    res.save(file := io.BytesIO())
    assert_allclose(marreg.load(io.BytesIO(file.getvalue())).fittedvalues, means)


def test_an_offset_serves_other_links_and_least_squares():
    logit = fitted(DATA, "b ~ d", "ml", family="binomial", offset="x")
    expected = smf.glm("b ~ d", CASES, family=sm.families.Binomial(), offset=CASES.x).fit()
    assert_allclose(logit.params, expected.params, rtol=1e-6)
    for method in ("ols", "onestep"):
        res, moved = fitted(DATA, "y ~ d", method, offset="x"), fitted(DATA, "I(y - x) ~ d", method)
        assert_allclose([res.params, res.bse], [moved.params, moved.bse])
        assert res.mean().estimate == pytest.approx(moved.mean().estimate + DATA.x.mean())


def test_quantities_and_resamples_are_those_of_the_same_curve():
    res = counts(exposure="years")
    start = {"a": 0, "s": 0, "t": 0}
    curve = fitted(
        DATA, "k ~ years * exp(a + s*x + t*d)", "ml", family="poisson", start_params=start
    )
    for ask in (
        lambda r: r.functional("k > 2", by="g").summary_frame(),
        lambda r: r.mean(at={"years": 1, "d": [0, 1]}).contrast().summary_frame(),
        lambda r: r.mean().sensitivity([0.5]),
        lambda r: r.mean().bootstrap(4, rng=0).conf_int(0.5),
    ):
        assert_allclose(ask(res), ask(curve), rtol=1e-5, atol=1e-9)
    assert ("Exposure", "years") in res.summary().facts


def test_new_rows_bring_their_own():
    new, named, array = DATA.tail(5), counts(exposure=DATA.years), counts(exposure=[*DATA.years])
    expected = named.fittedvalues.tail(5)
    assert_allclose(named.predict(new), expected)
    assert_allclose(array.predict(new, exposure=new.years), expected)
    assert_allclose(named.predict(new[["x", "d"]], exposure=2), 2 * expected / new.years)
    rates = named.get_prediction(exposure=1).predicted_mean
    assert_allclose(rates, named.fittedvalues / DATA.years)
    assert array.mean(at={"exposure": 1}).estimate == pytest.approx(rates.mean())
    with pytest.raises(ValueError, match=r"predict\(exog, exposure=\.\.\.\)"):
        array.predict(new)
    with pytest.raises(ValueError, match="no offset="):
        named.predict(new, offset=1)
    with pytest.warns(marreg.DataWarning, match="keeps its values"):
        counts(offset=np.log(DATA.years)).functional("k / years", at={"years": 2})


def test_the_weights_know_the_exposure():
    """Those with long follow-up are lost more often."""
    rng = np.random.default_rng(1)
    data = DATA.assign(k=DATA.k.where(rng.random(300) < 1.15 - DATA.years / 5))
    res = counts(data, exposure="years")
    gaps = res.balance().summary_frame().loc["log(years)"]
    assert abs(gaps.gap_after) < 0.2 * abs(gaps.gap_before)
    named = counts(data, exposure="years", propensity="x + d + log(years)")
    assert res.mean(estimator="ipw").estimate == pytest.approx(named.mean(estimator="ipw").estimate)


def test_what_has_no_meaning_is_refused():
    gappy = DATA.assign(years=DATA.years.mask(DATA.index < 3))
    for make, words in [
        (lambda: counts(gappy, exposure="years"), "exposure is missing or out of range on 3 rows"),
        (lambda: counts(gappy, exposure="years", missing="indicator"), "positive exposure"),
        (lambda: counts(exposure="d"), "positive exposure"),
        (lambda: counts(exposure="k"), "cannot depend on the response"),
        (lambda: counts(exposure="yeras"), "Did you mean 'years'"),
        (lambda: fitted(DATA, exposure="years"), "needs a log link"),
        (lambda: fitted(DATA, "y ~ exp(a*x)", start_params={"a": 1}, offset="d"), "write them"),
        (lambda: MARNonlinearRegression("k ~ x + offset(log(years))", DATA), "exposure="),
    ]:
        with pytest.raises(ValueError, match=words):
            make()
    assert counts(gappy, exposure="years", missing="drop").nobs == 297
