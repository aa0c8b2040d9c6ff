"""Effects of a treatment: doubly robust at=, contrasts, and sensitivity by arm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.formula.api import ols

import marreg
from tests.support import fitted

ARMS = {"t": [0, 1]}
BALANCED = {"estimator": "balanced"}


def cohort(n=400, seed=0):
    """The effect is 1 + x^2. Treatment and response depend on |x|."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    t = (rng.random(n) < expit(np.abs(x) - 1)).astype(int)
    y = 3 + x * x + t * (1 + x * x) + rng.normal(size=n)
    seen = rng.random(n) < expit(2 - np.abs(x) / 2 - t)
    columns = {"y": np.where(seen, y, np.nan), "x": x, "t": t, "arm": np.array(["C", "T"])[t]}
    return pd.DataFrame(columns).assign(g=rng.integers(2, size=n), w=rng.uniform(1, 2, n))


def test_balanced_effects_hold_where_the_regression_is_wrong():
    data = cohort(4000)
    res, effects = fitted(data, "y ~ x + t"), 1 + data["x"] ** 2
    for where, truth in ((None, effects.mean()), ("t == 1", effects[data["t"] == 1].mean())):
        effect = res.mean(at=ARMS, where=where, **BALANCED).contrast()
        assert abs(effect.estimate - truth) < 2.5 * effect.std_err < 0.15
    with pytest.warns(marreg.ModelWarning, match='report estimator="balanced"'):
        assert abs(res.mean(at=ARMS).contrast().estimate - effects.mean()) > 0.5


@pytest.mark.parametrize("where", [None, "t == 1", "t == 1 and g == 0"])
def test_each_arm_is_the_doubly_robust_sum_over_its_donors(where):
    data = cohort()
    res = fitted(data, "y ~ x + t", sample_weights="w")
    target = data["w"] * (1 if where is None else data.eval(where))
    weights = res.balance(at=ARMS, where=where).weights
    arms = res.mean(at=ARMS, where=where, **BALANCED)
    for t, (_, w) in enumerate(weights.items()):
        fit = res.predict(data.assign(t=t))
        expected = (target @ fit + w @ (data["y"] - fit).fillna(0)) / target.sum()
        assert arms.estimate.iloc[t] == pytest.approx(expected)
        eligible = (
            (data["t"] == t) & data["y"].notna() & ((data["g"] == 0) | ("g" not in str(where)))
        )
        assert (w[~eligible] == 0).all() and w.sum() == pytest.approx(target.sum())


def test_the_effect_on_the_treated_by_group_is_each_groups_own():
    res = fitted(cohort(), "y ~ x + t", fit=BALANCED)
    both = res.quantile(0.5, at=ARMS, where="t == 1", by="g").contrast()
    alone = res.quantile(0.5, at=ARMS, where="t == 1 and g == 1").contrast()
    assert_allclose([both.estimate.iloc[1], both.std_err.iloc[1]], [alone.estimate, alone.std_err])


def test_standard_errors_agree_with_the_jackknife():
    def effects(data):
        res = fitted(data, "y ~ x + t", fit={**BALANCED, "check": False})
        parts = [res.mean(at=ARMS, where="t == 1"), res.mean(at=ARMS, estimator="full")]
        return marreg.stack(*parts).contrast()

    def shifted_estimates(data):
        missing = data["y"][data["t"] == 1].isna().mean()
        return np.add.outer(effects(data).estimate.to_numpy(), shifts * missing).ravel()

    data, shifts = cohort(200), np.array([0, 4])
    table = effects(data).sensitivity({"t == 1": shifts}, null=-99)
    assert_allclose(table["estimate"], shifted_estimates(data))
    left_out = np.array([shifted_estimates(data.drop(row)) for row in data.index])
    assert_allclose(table["std_err"], left_out.std(axis=0) * np.sqrt(199), rtol=0.1)


def test_many_parameters_do_not_widen_a_balanced_interval():
    """In a randomised trial with a right model, least squares' own error is the benchmark."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(5):
        data = pd.DataFrame({"t": rng.integers(2, size=500), "site": np.arange(500) % 100})
        seen = (rng.random(500) < 0.65) | (data.index < 100)
        data["y"] = (data["t"] + rng.normal(size=500)).where(seen)
        effect = fitted(data, "y ~ t + C(site)", fit=BALANCED).mean(at=ARMS).contrast()
        ratios.append(effect.std_err / ols("y ~ t + C(site)", data).fit().bse["t"])
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_a_setting_without_donors_is_refused_with_the_reason():
    res = fitted(cohort(), "y ~ x + t")
    with pytest.raises(
        marreg.UnavailableError, match=r"at least 5 donors.* at x=0.5\), and finds 0"
    ):
        res.mean(at={"x": 0.5}, **BALANCED)
    assert list(res.mean(at={"x": 0.5}).comparison().index) == ["full", "unweighted"]
    with pytest.warns(marreg.OverlapWarning, match="where= rather than by="):
        assert res.mean(at=ARMS, by=cohort()["t"].to_numpy(), **BALANCED).estimate.isna().sum() == 2
    with pytest.warns(marreg.OverlapWarning, match="where= rather than by=") as caught:
        res.balance(at=ARMS, by="t")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("kind", "g"),
    [("difference", lambda p: p), ("ratio", np.log), ("odds_ratio", lambda p: np.log(p / (1 - p)))],
)
def test_contrasts_are_the_delta_method_on_their_scale(kind, g):
    shares = fitted(cohort(), "y ~ x + arm", fit={"cov_type": "HC0"}).functional(
        "y > 5", at={"arm": ["C", "T"]}
    )
    contrast = shares.contrast(kind=kind, reference="T")
    plain = shares.transform(lambda p: g(p.iloc[0]) - g(p.iloc[1]))
    back = np.positive if kind == "difference" else np.exp
    reach = stats.norm.ppf([0.025, 0.975]) * plain.std_err
    assert_allclose(contrast.conf_int().iloc[0], back(plain.estimate + reach), rtol=1e-6)
    assert_allclose(contrast.tvalues, plain.tvalues, rtol=1e-6)
    for table in (contrast.comparison(), marreg.stack(shares, contrast).summary_frame()[2:]):
        assert_allclose(table[["ci_lower", "ci_upper"]].iloc[0], contrast.conf_int().iloc[0])
    draws = [f.bootstrap(reps=39, rng=0).conf_int().iloc[0] for f in (contrast, plain)]
    assert_allclose(draws[0], back(draws[1]), rtol=1e-6)


def test_a_contrast_keeps_the_other_dimensions_and_then_compares_groups():
    res = fitted(cohort(), "y ~ x + t * g")
    quantiles = res.quantile([0.25, 0.75], at=ARMS, by="g")
    values, effects = quantiles.estimate.to_numpy().reshape(2, 2, 2), quantiles.contrast()
    assert_allclose(effects.estimate, (values[1] - values[0]).ravel())
    assert effects.estimate.index[0] == "quantile(y, 0.25)[g=0, t=1 - t=0]"
    assert_allclose(effects.contrast().estimate, np.diff(values[1] - values[0], axis=0)[0])
    means = res.mean(by=["g", "arm"])
    against_last = means.contrast(reference={"g": 1, "arm": "T"})
    assert_allclose(against_last.estimate, means.estimate.iloc[:3] - means.estimate.iloc[3])


def test_contrasts_that_make_no_sense_say_why():
    res = fitted(cohort(), "y ~ x + t")
    with pytest.raises(ValueError, match="no two of either"):
        res.mean().contrast()
    with pytest.raises(ValueError, match="none of the levels, which are 't=0', 't=1'"):
        res.mean(at=ARMS).contrast(reference=2)
    with pytest.raises(marreg.UnavailableError, match="strictly between 0 and 1"):
        res.mean(at=ARMS).contrast(kind="odds_ratio")


@pytest.mark.parametrize("estimator", ["full", "balanced"])
def test_each_arm_moves_by_its_own_share_of_missing_responses(estimator):
    data = cohort()
    missing = data["y"].isna().groupby(data["t"]).mean()
    effect = (
        fitted(data, "y ~ x + arm").mean(at={"arm": ["C", "T"]}, estimator=estimator).contrast()
    )
    grid = effect.sensitivity({"arm == 'T'": [-9, 0, 2], "arm == 'C'": [-1, 3]})
    for (treated, control), estimate in grid["estimate"].items():
        assert estimate - effect.estimate == pytest.approx(
            treated * missing[1] - control * missing[0]
        )
    plain = effect.sensitivity([2])["estimate"].iloc[0]
    assert plain - effect.estimate == pytest.approx(2 * (missing[1] - missing[0]))
    for control, treated in grid.tipping_point.items():
        edge = effect.sensitivity({"arm == 'T'": treated, "arm == 'C'": control})
        assert edge["ci_lower"].iloc[0] == pytest.approx(0, abs=1e-4)
    assert "with 3 where arm == 'C'" in repr(grid)


def test_a_shifted_distribution_is_the_mixture_of_shifted_and_unshifted():
    data = cohort(150)
    res, p = fitted(data, "y ~ x + t"), data["y"][data["t"] == 1].isna().mean()
    imputed = np.add.outer(res.predict(data.assign(t=1)).to_numpy(), res.resid.dropna().to_numpy())

    def shifted(f):
        return f.sensitivity([1.5])["estimate"].iloc[0]

    def cdf(t):
        return (1 - p) * np.mean(imputed <= t) + p * np.mean(imputed + 1.5 <= t)

    at = {"t": 1}
    assert shifted(res.cdf(7, at=at)) == pytest.approx(cdf(7))
    assert shifted(res.functional("y <= 7", at=at)) == pytest.approx(cdf(7))
    median = shifted(res.quantile(0.5, at=at))
    assert cdf(median - 1e-9) < 0.5 <= cdf(median + 1e-9)


def test_a_shift_at_a_setting_that_no_row_has_is_explained():
    data = cohort()
    mean = fitted(data, "y ~ x + t").mean(at={"x": 0.5})
    with pytest.warns(marreg.InferenceWarning, match="No row was seen at a setting"):
        moved = mean.sensitivity([1])["estimate"].iloc[0] - mean.estimate
    assert moved == pytest.approx(data["y"].isna().mean())


@pytest.mark.parametrize("estimator", ["full", "partial"])
def test_a_series_of_deltas_goes_by_row_and_a_list_is_a_grid(estimator):
    data = cohort(40)
    mean, deltas = fitted(data, "y ~ x + t").mean(estimator=estimator), data["x"] ** 2
    by_row = mean.sensitivity(deltas[::-1])["estimate"]
    assert_allclose(by_row - mean.estimate, [(deltas * data["y"].isna()).mean()])
    with pytest.warns(marreg.DataWarning, match="read as a grid"):
        as_array = mean.sensitivity(deltas.to_numpy())
    assert_allclose(as_array, mean.sensitivity(list(deltas)))
    assert len(as_array) == 40


@pytest.mark.parametrize(
    ("deltas", "message"),
    [
        ({"t == 1": [1], "x > 0": [1]}, "both hold on"),
        ({"x > 9": [1]}, "No row meets"),
        ({"y > 1": [1]}, "is the response"),
        ({"t == 1": []}, "a list of numbers"),
    ],
)
def test_bad_deltas(deltas, message):
    with pytest.raises(ValueError, match=message):
        fitted(cohort(), "y ~ x + t").mean().sensitivity(deltas)


def test_the_plots_of_an_effect():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = fitted(cohort(), "y ~ x + t")
    effect = res.mean(at=ARMS).contrast()
    (axes,) = effect.plot_sensitivity({"t == 1": [-9, 0], "t == 0": [0, 9]}).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("delta where t == 1", "delta where t == 0")
    table = res.balance(at=ARMS)
    before = table.plot().axes[1].lines[1].get_xdata()
    assert_allclose(before, table.summary_frame().loc["at t=1", "gap_before"])
    pyplot.close("all")
