"""save and load, pickle and deepcopy."""

import copy
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression
from tests.support import REFERENCE, ROOT, fitted, survey


def spline_model():
    cut = 0.25

    def ramp(x):
        return np.maximum(x - cut, 0)

    formula = "np.log(y) ~ bs(x, df=4) + I(x > cut) + ramp(x) + C(g, Sum)"
    return MARNonlinearRegression(
        formula, data=survey(), sample_weights="w", propensity="center(x)"
    )


def subclass_model():
    class Growth(MARNonlinearRegression):
        def __init__(self, endog, exog, base):
            super().__init__(endog, exog, start_params=[3, 0.3])
            self.base = base

        def _predict(self, params):
            return params[0] * self.base ** (params[1] * self.exog)

    return Growth(survey()["y"], survey()["x"], 2.0)


MODELS = {
    "spline": spline_model,
    "subclass": subclass_model,
    "nonlinear": lambda: MARNonlinearRegression(
        "y ~ a * exp(b * x)", data=survey(), param_names=["a", "b"], bounds={"a": (0, None)}
    ),
    "curve": lambda: MARNonlinearRegression(
        survey()["y"].to_numpy(),
        survey()["x"].to_numpy(),
        func=marreg.curve(lambda x, a=3, b=1: a + b * x),
    ),
}
FITS = {
    "spline": {"cov_type": "cluster", "cov_kwds": {"groups": "c"}},
    "curve": {"theta_method": "wls", "variance": lambda mean: mean},
}


def fingerprint(res, new=None):
    new = survey(5, seed=9).assign(x=np.linspace(-0.5, 0.5, 5)) if new is None else new
    new = new if res.model.formula else new["x"].to_numpy()
    table = res.functional("x * y**2").comparison().drop(["adaptive", "balanced"])
    parts = res.summary_frame(), res.get_prediction(new).summary_frame(), table.iloc[:, :2]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_survives(name, tmp_path):
    model = MODELS[name]()
    res = model.fit(**FITS.get(name, {}))
    res.save(tmp_path / "fit")
    refit = pickle.loads(pickle.dumps(model)).fit(**FITS.get(name, {}))
    for other in (
        marreg.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(res)),
        copy.deepcopy(res),
        refit,
    ):
        assert_allclose(fingerprint(other), fingerprint(res), rtol=1e-10)
        assert str(other.summary()) == str(res.summary())
        assert type(other.model).__name__ == type(model).__name__


def test_functionals_pickle_with_what_they_have_not_yet_computed():
    res, power = spline_model().fit(), 2
    f = marreg.stack(res.functional(lambda x, y: y**power, by="d"), res.quantile(0.5)).transform(
        np.log
    )
    for other in (pickle.loads(pickle.dumps(f)), copy.deepcopy(f)):
        pd.testing.assert_frame_equal(other.comparison(), f.comparison())
        pd.testing.assert_frame_equal(other.influence, f.influence)
        assert_allclose(other.bootstrap(3, rng=0).replicates, f.bootstrap(3, rng=0).replicates)


def test_a_bare_process_gets_the_same_numbers(tmp_path):
    res = spline_model().fit()
    res.save(tmp_path / "fit")
    script = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import marreg;"
        "res = marreg.load('fit');"
        "print(*res.predict({'x': [0.1, 0.6], 'g': ['b', 'a']}));"
        "print(*res.std().comparison()['std_err'])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    expected = [
        *res.predict({"x": [0.1, 0.6], "g": ["b", "a"]}),
        *res.std().comparison()["std_err"],
    ]
    assert_allclose(np.array(run.stdout.split(), dtype=float), expected)


def test_the_data_come_back_whole_without_pickles(tmp_path):
    data = survey(60)
    data = data.assign(
        level=pd.Categorical(data["g"], ["c", "b", "a", "unused"], ordered=True),
        count=data["w"].astype("Int64").mask(data["d"] == 1),
        text=data["g"].astype("string"),
        mixed=[1, "two", None, 4.5] * 15,
        day=pd.date_range("2020-01-01", periods=60),
        moment=pd.date_range("2020-01-01", periods=60, tz="Europe/Paris"),
    ).set_index(["c", "g"], drop=False)
    fitted(data, "y ~ x + level").save(tmp_path / "fit")
    pd.testing.assert_frame_equal(marreg.load(tmp_path / "fit").model._spec.arguments.data, data)
    assert b"pickle" not in zipfile.ZipFile(tmp_path / "fit").read("manifest.json")


@pytest.mark.parametrize("name", ["formula", "arrays"])
def test_format_1_opens(name):
    expected = json.loads((REFERENCE / "format-1-expected.json").read_text())[name]
    res = marreg.load(REFERENCE / f"format-1-{name}.marreg")
    new = pd.DataFrame({"x": [-0.5, 0.5], "g": ["a", "c"]})
    found, pinned = fingerprint(res, new), np.array(expected["numbers"])
    if res.theta_method == "wls":  # the five estimators that impute now scale the residuals
        corrected = len(found) - 16 + np.r_[0:8, 12:14]
        found, pinned = np.delete(found, corrected), np.delete(pinned, corrected)
    assert_allclose(found, pinned, rtol=1e-6)
    assert all(part in str(res.summary()) for part in expected["summary"])


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = change(members["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "newer marreg"),
        ("marreg-results", "other", "of another kind"),
        ("x > cut", "x > 0", "no longer gives the fitted values"),
        ('"python": "3.', '"python": "2.', "Load it with Python 2"),
    ],
)
def test_files_that_cannot_be_trusted_are_refused(tmp_path, old, new, message):
    spline_model().fit().save(tmp_path / "fit")
    with pytest.raises(ValueError, match=message):
        marreg.load(rewritten(tmp_path / "fit", lambda text: text.replace(old, new)))


@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_refused(tmp_path, kept):
    path = tmp_path / "fit"
    fitted(survey()).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        marreg.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    first = fitted(survey())
    first.save(tmp_path / "fit")

    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted(survey(seed=1)).save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_allclose(marreg.load(tmp_path / "fit").params, first.params)


def test_the_reason_for_a_fallback_survives_in_every_format(tmp_path):
    old = marreg.load(REFERENCE / "format-1-fallback.marreg")
    old.save(tmp_path / "new")
    for res in (old, marreg.load(tmp_path / "new")):
        detail = res.diagnostics().summary_frame().loc["one-step vs least squares", "detail"]
        assert "takes 20 complete cases, not 5" in detail
