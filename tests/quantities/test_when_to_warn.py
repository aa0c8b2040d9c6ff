"""A caution reaches whoever reads the number that it concerns, once, and nobody else."""

import io
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import marreg
from marreg import MARNonlinearRegression
from marreg.diagnostics.step_caution import symmetry_pvalue
from tests.support import events, survey

ARMS = {"d": [0, 1]}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
READINGS = {
    "params": lambda res: res.params,
    "bse": lambda res: res.bse,
    "pvalues": lambda res: res.pvalues,
    "conf_int": lambda res: res.conf_int(),
    "cov_params": lambda res: res.cov_params(),
    "cov_params of a contrast": lambda res: res.cov_params("x - d"),
    "t_test": lambda res: res.t_test("x = 1"),
    "wald_test": lambda res: res.wald_test("x = 1, d = 0"),
    "transform": lambda res: res.transform("x / d"),
    "predict": lambda res: res.predict(),
    "get_prediction": lambda res: res.get_prediction(),
    "fittedvalues": lambda res: res.fittedvalues,
    "summary": lambda res: res.summary(),
    "repr": repr,
    "summary_col": lambda res: summary_col([res]),
    "effect": lambda res: res.mean(at=ARMS, estimator="full").contrast(),
}


@contextmanager
def heard():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", marreg.MarregWarning)
        yield messages
    messages += [f"{each.category.__name__}: {each.message}" for each in caught]


def with_errors(draw, n=400, seed=0):
    data = survey(n, seed)
    errors = draw(np.random.default_rng([seed, 2]), n)
    return data.assign(y=(data.x + data.d + errors).where(data.y.notna()))


def skewed(rng, n):
    return rng.gamma(3, size=n) - 3


@pytest.fixture(scope="module")
def stepping():
    return MARNonlinearRegression("y ~ x + d", with_errors(skewed))


@pytest.fixture(scope="module")
def falling_back():
    return MARNonlinearRegression(
        "y ~ x + d", with_errors(skewed).round({"y": 0}).eval("y = y // 2")
    )


@pytest.mark.parametrize("reading", READINGS)
def test_the_first_use_of_theta_warns_of_a_step_on_skewed_errors(stepping, reading):
    with heard() as at_fit:
        res = stepping.fit(estimator="balanced")
    with heard() as first:
        READINGS[reading](res)
    with heard() as later:
        res.summary(), res.params, res.transform("2 * x")
    assert (at_fit, later) == ([], [])
    (message,) = first
    assert message.startswith("ModelWarning") and "skewed" in message
    assert "independent of the covariates" in message and 'theta_method="ols"' in message


def test_a_loaded_fit_and_a_pool_of_fits_warn_once(stepping):
    stepping.fit().save(file := io.BytesIO())
    file.seek(0)
    data = with_errors(skewed)
    imputed = (data.assign(x=data.x.mask(data.index == row, 0)) for row in data.dropna().index[:3])
    copies = [MARNonlinearRegression("y ~ x + d", copy).fit() for copy in imputed]
    for read in (lambda: marreg.load(file).params, lambda: marreg.pool(copies).t_test("x = 1")):
        with heard() as messages:
            read()
        assert len(messages) == 1 and "one-step coefficients" in messages[0]
    assert any("one-step coefficients" in note for note in marreg.pool(copies).summary().notes)


def test_an_error_filter_stops_every_reading(stepping):
    res = stepping.fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error", marreg.ModelWarning)
        for _ in range(2):
            with pytest.raises(marreg.ModelWarning):
                res.conf_int()


def test_least_squares_unchecked_fits_and_plain_means_are_quiet(stepping):
    with heard() as messages:
        stepping.fit("ols").summary(), stepping.fit(check=False).summary()
        stepping.fit().mean().summary()
    assert messages == []


@pytest.mark.parametrize(
    ("draw", "finding"),
    [
        (lambda rng, n: rng.laplace(size=n), None),
        (lambda rng, n: rng.laplace(size=n) + 1.5 * survey(n).x ** 2, "misses a pattern"),
    ],
)
def test_symmetric_errors_warn_only_if_the_model_is_wrong(draw, finding):
    res = MARNonlinearRegression("y ~ x + d", with_errors(draw)).fit()
    with heard() as messages:
        assert len(res.summary().tables) == 3
    assert [finding in message for message in messages] == ([True] if finding else [])


@pytest.mark.parametrize("cluster_size", [1, 6])
def test_the_test_of_symmetry_keeps_its_level_and_sees_mild_skewness(cluster_size):
    rng = np.random.default_rng(0)
    groups = np.arange(300) // cluster_size

    def rejects(errors):
        model = MARNonlinearRegression(errors[groups], np.ones((300, 1)))
        res = model.fit("ols", cov_type="cluster", cov_kwds={"groups": groups})
        return symmetry_pvalue(res._fitted.fit) < 0.1

    assert 0.03 < np.mean([rejects(rng.standard_t(5, 300)) for _ in range(150)]) < 0.2
    assert np.mean([rejects(rng.gamma(3, size=300)) for _ in range(30)]) > 0.6


def test_one_outlier_does_not_hide_skewness():
    errors = np.append(np.random.default_rng(0).exponential(size=150), 500.0)
    assert (
        symmetry_pvalue(MARNonlinearRegression(errors, np.ones((151, 1))).fit()._fitted.fit) < 0.01
    )


@pytest.mark.parametrize("which", ["stepping", "falling_back"])
def test_balanced_functionals_hear_nothing_of_theta(request, which):
    model = request.getfixturevalue(which)
    with heard() as messages:
        model.fit().mean(estimator="balanced").summary()
        summary = model.fit(estimator="balanced").mean(at=ARMS).contrast().summary()
    assert messages == []
    assert any("one-step" in note for note in summary.notes) == (which == "falling_back")


def test_a_fallback_warns_whoever_asked_for_the_step_or_uses_theta(falling_back):
    for use in (
        lambda: falling_back.fit("onestep", estimator="balanced"),
        lambda: falling_back.fit("onestep").params,
        lambda: falling_back.fit(estimator="balanced").summary(),
        lambda: falling_back.fit(check=False).mean(),
    ):
        with heard() as messages:
            use()
        assert len(messages) == 1 and messages[0].startswith("FallbackWarning")


def test_the_summary_shows_least_squares_beside_the_step(stepping):
    data = with_errors(skewed)
    plain, res = smf.ols("y ~ x + d", data).fit(cov_type="HC3"), stepping.fit()
    shown = np.array([row[1:] for row in res.summary().tables[2].data[1:]], dtype=float)
    assert_allclose(shown.T, [res.params, res.bse, plain.params, plain.bse], rtol=2e-3, atol=1e-4)
    assert len(stepping.fit("ols").summary().tables) == 2


def test_dummies_for_the_clusters_warn_only_whoever_reads_their_errors():
    data = survey(300)
    data.loc[data.dropna().query("c == 3").index[1:], "y"] = np.nan
    model = MARNonlinearRegression("y ~ x + d + C(c)", data)
    with heard() as messages:
        res = model.fit("ols", check=False, **CLUSTERS)
        res.params, res.t_test("d = 0"), res.transform("exp(d)"), res.mean(at=ARMS).contrast()
        notes = model.fit("ols", **CLUSTERS).summary().notes
    assert messages == [] and any("No standard error" in note for note in notes)
    for read in (lambda res: (res.bse, res.conf_int()), lambda res: res.t_test("Intercept = 0")):
        with heard() as messages:
            read(model.fit("ols", **CLUSTERS))
        assert len(messages) == 1 and "No standard error" in messages[0]


def test_overdispersion_is_only_a_note_under_balanced():
    model = MARNonlinearRegression("k ~ x + d", events().eval("k = k**2"), family="poisson")
    with heard() as messages:
        summary = model.fit(estimator="balanced").mean().summary()
    assert messages == [] and any("overdispersed" in note for note in summary.notes)


def test_a_result_repeats_no_warning():
    data = survey(120).assign(rare=lambda d: pd.RangeIndex(len(d)) < 9)
    copy = data.assign(d=1 - data.d)  # noqa: F841
    with heard() as messages:
        res = MARNonlinearRegression("y ~ x + d", data).fit("ols")
        means = res.mean(by="rare", estimator="hajek")
        gap = means.contrast()
        gap.summary(), gap.sensitivity([1]), gap.sensitivity([2]), means.t_test([1, -1])
        res.functional("y - m", given={"m": gap}, by="rare", estimator="hajek")
        res.mean(at=ARMS, where="copy.d == 1")
        resamples = gap.bootstrap(reps=5, rng=0)
        resamples.conf_int(), resamples.conf_int()
    assert len(messages) == len(set(messages)) >= 3
