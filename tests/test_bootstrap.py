import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import marreg
from marreg._parallel import replicate
from marreg.simulation import PaperDesign, monte_carlo
from tests.support import fitted, survey


def resamples(size, reps, seed):
    """The draws that a bootstrap with this seed makes."""
    outcomes = replicate(lambda rng: rng.integers(size, size=size), reps, seed, None, "")
    return [outcome.value for outcome in outcomes]


def analysis(data, **fit):
    res = fitted(data, theta_method="onestep", sample_weights="w", fit=fit)
    parts = res.quantile(0.5, by="d", estimator="aipw"), res.functional("x * y", where="g != 'a'")
    return marreg.stack(*parts, res.mean(at={"d": 1}).transform(np.log))


def test_each_replicate_is_the_whole_analysis_on_resampled_rows():
    data = survey(120)
    f = analysis(data)
    boot = f.bootstrap(39, rng=5)
    refits = [analysis(data.iloc[rows]) for rows in resamples(len(data), 39, 5)]
    assert_allclose(boot.replicates, [refit.params for refit in refits], rtol=1e-7)
    ratios = np.array([(refit.params - f.params) / refit.bse for refit in refits])
    expected = [f.params - ratios.max(axis=0) * f.bse, f.params - ratios.min(axis=0) * f.bse]
    assert_allclose(boot.conf_int(method="equal-tailed").T, expected, rtol=1e-5)
    reach = np.sort(np.abs(ratios), axis=0)[-2] * f.bse
    assert_allclose(boot.conf_int().T, [f.params - reach, f.params + reach], rtol=1e-5)
    assert_allclose(boot.conf_int(method="percentile").T, boot.replicates.agg(["min", "max"]))
    assert_allclose(boot.bse, np.std([refit.params for refit in refits], axis=0, ddof=1))


def test_clusters_are_resampled_whole():
    data, clustered = survey(300), {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    boot = analysis(data, **clustered).bootstrap(3, rng=5)
    for drawn, replicate_ in zip(resamples(40, 3, 5), boot.replicates.to_numpy(), strict=True):
        rows = pd.concat([data[data["c"] == c].assign(c=k) for k, c in enumerate(drawn)])
        assert_allclose(replicate_, analysis(rows, **clustered).params, rtol=1e-7)
    assert "clusters" in str(boot.summary())


def test_failed_resamples_are_counted_and_reported():
    data = survey(60, missing=False).assign(rare=lambda frame: frame.index < 2)
    f = fitted(data, "y ~ x + rare").mean()
    with pytest.warns(marreg.InferenceWarning, match="resamples failed"):
        boot = f.bootstrap(99, rng=1)
    assert boot.n_failed == sum(rows.min() >= 2 for rows in resamples(60, 99, 1)) > 0
    assert len(boot.replicates) + boot.n_failed == boot.reps == 99
    assert f"{boot.n_failed} of 99 resamples failed" in str(boot.summary())


def test_too_few_resamples_for_the_level_warn():
    boot = fitted(survey()).mean().bootstrap(9, rng=0)
    with pytest.warns(marreg.InferenceWarning, match="Too few resamples"):
        boot.conf_int()
    with pytest.raises(ValueError, match="method must be one of"):
        boot.conf_int(method="bca")
    with pytest.raises(ValueError, match="reps must be"):
        fitted(survey()).mean().bootstrap(0)


def bootstrap_and_simulation(n_jobs):
    power, design = 2, PaperDesign("cosine", n=80)
    res = fitted(survey(), "y ~ bs(x, df=4) + C(g)", "onestep", propensity="center(x)")
    f = res.functional(lambda x, y: x["x"] * y**power, estimator="aipw")
    study = monte_carlo(
        design.generate,
        lambda data: design.model(data).fit().functional("y"),
        design.truth,
        reps=12,
        rng=2,
        n_jobs=n_jobs,
    )
    return np.vstack([f.bootstrap(12, rng=2, n_jobs=n_jobs).replicates, study.estimates])


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_numbers(backend):
    with joblib.parallel_config(backend=backend):
        assert_array_equal(bootstrap_and_simulation(2), bootstrap_and_simulation(1))


def test_a_dask_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    expected = bootstrap_and_simulation(1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_array_equal(bootstrap_and_simulation(-1), expected)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0


def test_progress_shows_only_when_someone_is_watching(monkeypatch, capsys):
    monkeypatch.setattr("marreg._progress._QUIET_SECONDS", 0)
    f = fitted(survey()).mean()
    f.bootstrap(5, rng=0)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    f.bootstrap(5, rng=0)
    assert "bootstrap" in capsys.readouterr().err


def test_the_adaptive_estimator_is_not_bootstrapped_in_silence():
    with pytest.warns(marreg.InferenceWarning, match="not regular"):
        boot = fitted(survey()).mean(estimator="adaptive").bootstrap(3, rng=0)
    assert "not regular" in str(boot.summary())
