"""Strata, replicate weights and totals, against the textbook's formulas and fresh fits."""

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from tests.inference.stratified_sample import STRATIFIED, by_design, jackknife, sample
from tests.support import fitted


def textbook_variance(data, z, fpc=None):
    sums = z.groupby([data["s"], data["p"]]).sum().groupby(level=0)
    kept = 1 if fpc is None else 1 - sums.size() / data.groupby("s")[fpc].first()
    return (kept * sums.size() * sums.var()).sum()


def perturbed(data, spread, count=5):
    """Each row's factors have mean 1."""
    noise = np.random.default_rng(1).uniform(-spread, spread, (len(data), count))
    return data[["w"]].to_numpy() * (1 + noise - noise.mean(axis=1, keepdims=True))


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([None, "N"]))
def test_every_kind_of_domain_keeps_the_design(seed, fpc):
    data, design = sample(seed=seed, missing=False), {**STRATIFIED, "fpc": fpc}
    inside = (data["x"] > 0) & (data["p"] + data["s"] > 0) & (data["s"] < 3)
    expected = textbook_variance(data, data["w"] * data["y"] * inside, fpc)
    options = {"estimator": "balanced"}
    totals = [
        by_design(data, design).total(where=inside, **options),
        by_design(data, design, subset=inside).total(**options),
        by_design(data, design, sample_weights=data["w"] * inside).total(**options),
        by_design(data.assign(x=data["x"].where(inside)), design, missing="drop").total(**options),
        by_design(data, design).total(by=~inside, **options),
    ]
    assert_allclose([total.bse.iloc[0] ** 2 for total in totals], expected)
    assert_allclose([total.params.iloc[0] for total in totals], data["w"] @ (data["y"] * inside))
    assert len({float(t.t_test(np.eye(len(t.params))[0]).df_denom) for t in totals}) == 1


def test_every_estimator_is_linearised_through_its_influence_values():
    data = sample()
    res = by_design(data, STRATIFIED, theta_method="onestep")
    parts = [res.quantile(0.4, estimator=name) for name in ("full", "aipw", "balanced")]
    for result in (res, marreg.stack(*parts, res.mean(at={"d": [0, 1]}).contrast())):
        expected = [textbook_variance(data, z / len(data)) for _, z in result.influence.items()]
        assert_allclose(result.bse**2, expected)


def test_psus_that_span_blocks_or_do_not_fit_in_memory(monkeypatch):
    data = sample(70_000, missing=False)
    monkeypatch.setattr("marreg.inference.sums_of_squares._MOST_KEPT", 0)
    total = by_design(data, STRATIFIED).total(estimator="complete_case")
    assert_allclose(total.std_err**2, textbook_variance(data, data["w"] * data["y"]))


def test_a_stratum_with_one_psu():
    data = sample(missing=False).query("s > 0 or p == 0")
    with pytest.raises(ValueError, match=r"single PSU in stratum 0.*lonely"):
        by_design(data, STRATIFIED)
    z = data["w"] * data["y"]
    sums, others = z.groupby([data["s"], data["p"]]).sum(), textbook_variance(data, z)
    for design, expected in [
        ({"lonely": "certainty"}, others),
        ({"lonely": "center"}, others + (sums.iloc[0] - sums.mean()) ** 2),
        ({"fpc": 1.0 * (data["s"] == 0)}, others),
    ]:
        total = by_design(data, STRATIFIED | design).total(estimator="complete_case")
        assert_allclose(total.std_err**2, expected)


def test_totals_without_a_survey_design():
    data = sample(missing=False)
    z = data["w"] * data["y"] * (data["d"] == 1)
    plain = fitted(data, sample_weights="w", fit={"cov_type": "HC0"})
    total = plain.total(where="d == 1", estimator="complete_case")
    assert_allclose([total.estimate, total.std_err], [z.sum(), z.std(ddof=0) * len(z) ** 0.5])
    clustered = fitted(
        data, sample_weights="w", fit={"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    )
    sums = z.groupby(data["c"]).sum()
    std_err = clustered.total(where="d == 1", estimator="complete_case").std_err
    assert_allclose(std_err, sums.std() * len(sums) ** 0.5, rtol=0.01)
    res = fitted(sample())
    assert_allclose(res.total().conf_int(), 240 * res.mean().conf_int())
    assert res.mean(estimator="complete_case").design_effect == pytest.approx(1)


def several(res):
    pair = res.functional({"a": "y", "b": "y > 3.2"}, estimator="aipw")
    arms = res.mean(at={"d": [0, 1]}).contrast(kind="ratio")
    totals = res.total(by="d", estimator="balanced")
    return marreg.stack(pair.transform("a / b"), arms, totals, res.std(), res.transform("x * d"))


@pytest.mark.parametrize("mse", [False, True])
def test_replicates_are_fresh_fits(mse):
    data, scales = sample(), np.array([1, 2, 0, 1, 3])
    weights = perturbed(data, 0.5)
    design = {"replicate_weights": weights, "scale": 0.3, "rscales": scales, "mse": mse}
    result = several(by_design(data, design))
    fresh = np.array([several(by_design(data, {}, sample_weights=w)).params for w in weights.T])
    changes = fresh - (result.params.to_numpy() if mse else fresh[scales > 0].mean(axis=0))
    assert_allclose(result.cov_params(), 0.3 * (changes.T * scales) @ changes, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({"method": "brr"}, 1 / 5),
        ({"method": "fay", "rho": 0.5}, 4 / 5),
        ({"method": "jk1"}, 4 / 5),
        ({"method": "sdr"}, 4 / 5),
        ({"method": "bootstrap"}, 1 / 4),
    ],
)
def test_negative_replicate_weights(options, scale):
    data = sample(missing=False)
    weights, x, y = perturbed(data, 1.5), data.assign(k=1)[["k", "x", "d"]].to_numpy(), data["y"]
    assert (weights < 0).mean() > 0.05
    res = by_design(data, {"replicate_weights": weights, **options})
    slopes = [np.linalg.solve((x.T * w) @ x, (w * y) @ x) for w in weights.T]
    assert_allclose(res.bse**2, 5 * scale * np.var(slopes, axis=0))
    means = y.to_numpy() @ weights / weights.sum(axis=0)
    assert_allclose(res.mean(estimator="balanced").std_err ** 2, 5 * scale * means.var())


@pytest.mark.filterwarnings("error::marreg.FallbackWarning")
@pytest.mark.parametrize("estimator", ["full", "partial_unweighted", "hajek", "aipw", "balanced"])
def test_negative_replicate_weights_serve_every_estimator(estimator):
    """The refits agree with the first order in the weights, which the influence values give."""
    data, options = sample(600), {"estimator": estimator}
    weights = perturbed(data, 1.3, count=12)
    design = {"replicate_weights": weights, "scale": 1, "mse": True}
    res = by_design(data, design, "y ~ exp(a + b * x)", start_params={"a": 1, "b": 0})
    result = marreg.stack(res.quantile(0.6, **options), res.functional("y * y", **options))
    changes = (weights / data[["w"]].to_numpy() - 1).T @ result.influence.to_numpy() / len(data)
    assert_allclose(result.bse, np.linalg.norm(changes, axis=0), rtol=0.15)


def test_the_jackknife_agrees_with_linearisation():
    data = sample(900)
    designs = (STRATIFIED, jackknife(data))
    fits = [by_design(data, design, theta_method="onestep") for design in designs]
    assert fits[0].t_test("x = 0").df_denom == fits[1].t_test("x = 0").df_denom == 8
    assert_allclose(fits[0].bse, fits[1].bse, rtol=0.03)
    medians = [res.quantile(0.5, estimator="balanced") for res in fits]
    assert_allclose(*(median.sensitivity([0, 0.3])["std_err"] for median in medians), rtol=0.1)
    assert_allclose(*(res.get_prediction().se_mean for res in fits), rtol=0.03)
    assert_allclose(*(res.diagnostics().summary_frame()["pvalue"] for res in fits))


@pytest.mark.filterwarnings("error:The replicate weights vary")
@pytest.mark.parametrize(("wrong", "ratio"), [("brr", "0.7"), ("sdr", "1.4"), ("jk1", "1.9")])
def test_weights_that_contradict_their_method_warn(wrong, ratio):
    data = sample(80)
    signs = np.random.default_rng(0).choice([-1, 1], (80, 8))
    design = {"replicate_weights": data[["w"]].to_numpy() * (1 + 0.7 * signs)}
    by_design(data, {**design, "method": "fay", "rho": 0.3})
    with pytest.warns(marreg.InferenceWarning, match=f"vary {ratio} times"):
        by_design(data, {**design, "method": wrong})


def test_rounded_weights_gain_no_degrees_of_freedom():
    data = sample().assign(w=np.random.default_rng(0).uniform(500, 2000, 240))
    design = jackknife(data)
    res = by_design(data, design | {"replicate_weights": design["replicate_weights"].round()})
    assert res.t_test("x = 0").df_denom == 8


def test_a_frame_without_an_index_goes_by_position():
    polars = pytest.importorskip("polars")
    data = sample().sample(frac=1, random_state=0)
    design = jackknife(data)
    frame = polars.DataFrame(design["replicate_weights"])
    expected = by_design(data, design).bse
    assert_allclose(by_design(data, design | {"replicate_weights": frame}).bse, expected)


def test_many_donors_are_rebalanced_without_a_new_fit(monkeypatch):
    data = sample(9000).eval("y = y + 2 * x**2")
    design, std_errs = {"replicate_weights": perturbed(data, 1.2), "method": "brr"}, []
    for fewest in (1, np.inf):
        monkeypatch.setattr("marreg.fitting.balancing.calibration._DONORS_PER_TERM", fewest)
        std_errs.append(by_design(data, design).mean(estimator="balanced").std_err)
    assert std_errs[0] != std_errs[1]
    assert_allclose(*std_errs, rtol=0.02)


def test_a_replicate_that_fails_is_linearised_and_reported():
    data = sample()
    data["y"] = data["y"].mask((data["d"] == 1) & (data["s"] + data["p"] > 0))
    res = by_design(data, jackknife(data), "y ~ x", propensity="d")
    with pytest.warns(marreg.FallbackWarning, match="Refitting failed for 1 of 12"):
        mean = res.mean(estimator="hajek")
    assert mean.std_err > 0 and "Refitting failed" in str(mean.summary())


def test_replicates_run_on_joblibs_workers():
    data = sample()
    alone = by_design(data, jackknife(data)).functional(lambda x, y: y**2).std_err
    with joblib.parallel_config("threading", n_jobs=2):
        assert_allclose(
            by_design(data, jackknife(data)).functional(lambda x, y: y**2).std_err, alone
        )


@pytest.mark.parametrize("per_stratum", [2, 4])
def test_rao_wu_resamples_have_the_designs_variance(per_stratum):
    data = sample(missing=False, per_stratum=per_stratum)
    res = by_design(data, {**STRATIFIED, "fpc": "N"}, subset=data["p"] + data["s"] > 0)
    design, rng = res._fitted.fit.sample.design, np.random.default_rng(0)
    z = (data["w"] * data["y"])[data["p"] + data["s"] > 0].to_numpy()
    drawn = [design.resample(rng) for _ in range(1500)]
    total = res.total(estimator="complete_case")
    assert_allclose(
        np.std([each.factors @ z[each.rows] for each in drawn]), total.std_err, rtol=0.06
    )
    boot = total.bootstrap(60, rng=0)
    assert_allclose(np.mean(boot._replicates.std_errs**2), total.std_err**2, rtol=0.25)
    assert boot.n_failed == 0 and "PSUs" in str(boot.summary())


def test_designs_are_shown_saved_and_kept_apart(tmp_path):
    data = sample()
    columns = pd.DataFrame(jackknife(data)["replicate_weights"]).add_prefix("r")
    data = data.join(columns)
    designs = [STRATIFIED | {"fpc": "N"}] + [
        {"replicate_weights": weights, "method": "jk1"}
        for weights in (list(columns), columns.columns, columns[::-1], columns.to_numpy())
    ]
    fits = [by_design(data, design, subset=data["x"] > -0.9) for design in designs]
    for res in fits:
        res.save(tmp_path / "fit")
        assert_allclose(marreg.load(tmp_path / "fit").total().conf_int(), res.total().conf_int())
    assert marreg.stack(*(res.mean() for res in fits[1:])).bse.nunique() == 1
    words = " ".join(str(fits[0].mean().summary()).split())
    population = f"Population Size: {data['w'][data['x'] > -0.9].sum()}"
    assert all(f in words for f in ("No. Strata: 4", "No. PSUs: 12", "Design Df: 8", population))
    with pytest.raises(ValueError, match="same clusters or design"):
        marreg.stack(fits[0].mean(), by_design(data, STRATIFIED, subset=data["x"] > -0.9).mean())
    with pytest.raises(marreg.UnavailableError, match="replicate weights do not name"):
        fits[1].mean().bootstrap(9)


REPLICATES = {"replicate_weights": ["w", "w2"], "method": "brr"}


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"strata": "gappy"}, r"stratum is missing on 1 row \(labelled 5\)"),
        ({"psu": "gappy"}, r"PSU is missing on 1 row \(labelled 5\)"),
        ({"strata": "s", "fpc": "N"}, "smaller than the sample in each of the strata 0, 1, 2, 3"),
        ({**STRATIFIED, "fpc": "w"}, "fpc varies within"),
        ({**STRATIFIED, "fpc": "gappy"}, "fpc is negative or missing"),
        ({"strata": "c", "psu": "c", "lonely": "certainty"}, "Every stratum has a single PSU"),
        ({"lonely": "adjust"}, "lonely must be one of"),
        ({"stratum": "s"}, "Unknown key 'stratum'"),
        ({"method": "brr"}, "'method' goes with 'replicate_weights'"),
        ({**REPLICATES, "strata": "s"}, "both 'replicate_weights' and 'strata'"),
        ({**REPLICATES, "scale": 1}, "both 'method' and 'scale'"),
        ({**REPLICATES, "method": None}, "need a 'method'"),
        ({**REPLICATES, "method": "fay"}, "go together"),
        ({**REPLICATES, "rho": 0.5}, "go together"),
        ({**REPLICATES, "method": "fay", "rho": 1}, "below 1"),
        ({**REPLICATES, "method": None, "rscales": [1, 1, 1]}, "each of the 2 replicates"),
        (REPLICATES, "all equal the main weights"),
        ({**REPLICATES, "mse": "no"}, "True or False"),
        ({**REPLICATES, "replicate_weights": "w"}, "list of column names"),
        ({**REPLICATES, "replicate_weights": ["w", "gappy"]}, r"'gappy' is missing .*labelled 5"),
        ({**REPLICATES, "replicate_weights": np.full((240, 3), 0.1)}, "if they are factors"),
        ({**REPLICATES, "replicate_weights": np.ones((3, 240))}, "one value for each row"),
    ],
)
def test_bad_designs_are_errors(design, message):
    data = sample().eval("w2 = w")
    with pytest.raises(ValueError, match=message):
        by_design(data.assign(gappy=data["N"].mask(data.index == 5)), design)
