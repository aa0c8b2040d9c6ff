"""Many curves: the block route against the dense one and scipy, and levels that fail."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import marreg
from marreg import MARNonlinearRegression
from marreg._block_matrix import BlockMatrix
from marreg._wide_matrix import WideMatrix, row_squares
from marreg.exceptions import ConvergenceWarning, IdentificationError
from marreg.least_squares.block_inverses import factors_of, floored_inverse, inverse_of
from marreg.least_squares.separate_differences import sparse_jacobian
from tests.least_squares.many_curves import OWN, SHARED, STARTS, screen, without_blocks

pytestmark = pytest.mark.filterwarnings(
    "ignore::marreg.exceptions.InferenceWarning", "ignore::marreg.exceptions.ModelWarning"
)
COVARIANCES = [
    {"cov_type": "robust"},
    {"cov_type": "HC0"},
    {"cov_type": "nonrobust"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "day"}},
    {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    {"cov_type": "survey", "cov_kwds": {"psu": "day"}},
]
BOUNDS = [None, {"K": (0.08, 0.25)}, {"K[3]": (0.1, 0.1)}]


def model(data, formula=SHARED, **options):
    start = None if "param_names" in options else STARTS.get(formula, STARTS[SHARED])
    return MARNonlinearRegression(formula, data, start_params=start, **options)


def assert_same_by_both_routes(fit, *reads):
    by_blocks = fit()
    with without_blocks():
        dense = fit()
    assert isinstance(by_blocks._fitted.fit.theta.to_params, BlockMatrix)
    assert isinstance(dense._fitted.fit.theta.to_params, np.ndarray)
    for read in (lambda r: r.params, lambda r: r.bse, *reads):
        assert_allclose(read(by_blocks), read(dense), rtol=1e-6, atol=1e-9)
    return by_blocks


@pytest.mark.filterwarnings("ignore::marreg.exceptions.ConvergenceWarning")  # of bounds
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(COVARIANCES))
@example(1, COVARIANCES[1])
@example(2, COVARIANCES[2])
@example(3, COVARIANCES[3])
@example(4, COVARIANCES[4])
@example(5, COVARIANCES[5])
def test_blocks_change_no_estimate_or_standard_error(seed, covariance):
    rng = np.random.default_rng(seed)
    formula, bounds = [OWN, SHARED][rng.integers(2)], BOUNDS[rng.integers(3)]
    rows = screen(30, rng.integers(7, 12), base=5 * (formula == SHARED), missing=0.05, seed=rng)
    options = {"bounds": bounds, "sample_weights": [None, "w"][rng.integers(2)]}
    method, variance = [("ols", None), ("wls", rows["w"])][rng.integers(2)]
    assert_same_by_both_routes(
        lambda: model(rows, formula, **options).fit(
            method, variance=variance, check=False, **covariance
        ),
        lambda r: r.cov_params(),
        lambda r: r.get_prediction().se_mean,
        lambda r: r.mean(by="g").std_err,
    )


def test_the_one_step_and_the_checks_are_the_same_by_blocks():
    data = screen(30, 30, base=5, missing=0.1, skewed=True)
    res = assert_same_by_both_routes(
        lambda: model(data).fit(),
        lambda r: r.diagnostics().summary_frame().select_dtypes(float),
        lambda r: r.mean(estimator="ipw").std_err,
        lambda r: r.functional("y**2").std_err,
    )
    assert res._fitted.fit.theta.improved


def test_an_estimated_variance_is_the_same_by_blocks():
    data = screen(30, missing=0.05)
    assert_same_by_both_routes(
        lambda: model(data, OWN).fit("wls", variance="power"), lambda r: r.mean(by="g").std_err
    )


def test_a_second_factor_and_a_function_without_exact_derivatives():
    data = screen(30, base=5).assign(day=lambda d: d["day"] % 3)
    variables = {"rising": lambda c, half: np.asarray(c) / (np.asarray(half) + c)}
    formula = "y ~ base[day] + Vm[g] * rising(c, K[g])"
    black_box = model(data, formula, eval_env=variables).fit("ols")
    with without_blocks():
        exact = model(data, SHARED.replace("base", "base[day]")).fit("ols")
    assert_allclose(black_box.params, exact.params, rtol=1e-7)
    assert_allclose(black_box.bse, exact.bse, rtol=1e-7)


def test_a_small_level_has_its_own_degrees_of_freedom():
    res = assert_same_by_both_routes(
        lambda: model(screen(30, missing=0.1), OWN).fit("ols"), lambda r: r.conf_int()
    )
    assert_allclose(res._errors.df[:30], res.resid.notna().groupby(np.arange(240) // 8).sum() - 2)


@pytest.mark.parametrize("limits", [(0, np.inf), (0.08, 0.25)])
@pytest.mark.filterwarnings("ignore::marreg.exceptions.ConvergenceWarning")
def test_each_level_matches_curve_fit_with_a_pooled_variance(limits):
    data = screen(30)
    res = model(data, OWN, bounds={"K": limits}).fit(
        "wls", variance=data["w"], cov_type="nonrobust"
    )
    for level, rows in list(data.groupby("g"))[::6]:
        theta, cov = optimize.curve_fit(
            lambda c, top, half: top * c / (half + c), rows["c"], rows["y"], [200, 0.1],
            np.sqrt(rows["w"]), absolute_sigma=True, bounds=np.transpose([(0, np.inf), limits]),
            xtol=1e-14, ftol=1e-14, gtol=1e-14,
        )  # fmt: skip
        own = [f"Vm[{level}]", f"K[{level}]"]
        assert_allclose(res.params[own], theta, rtol=1e-6)
        assert_allclose(res.bse[own], np.sqrt(np.diag(cov) * res.scale), rtol=1e-5)


def test_an_analysis_builds_no_matrix_with_a_column_for_each_parameter(monkeypatch):
    def refuse(matrix):
        assert min(matrix.shape) < 100, "a large matrix was made dense"
        return whole[type(matrix)](matrix)

    whole = {cls: cls.toarray for cls in (BlockMatrix, WideMatrix)}
    for cls in whole:
        monkeypatch.setattr(cls, "toarray", refuse)
    res = model(screen(110, base=5, missing=0.1)).fit("ols")
    assert "K: 110 coefficients" in str(res.summary())
    assert np.isfinite([*res.get_prediction().se_mean, *res.mean(by="g").std_err]).all()
    assert "ipw" in str(res.mean().summary())
    half = res.params.filter(like="K[")
    logs = res.transform(lambda params: np.log(params[half.index]))
    assert_allclose(logs.std_err, res.bse[half.index] / half, rtol=1e-7)
    res.save(file := io.BytesIO())
    file.seek(0)
    assert marreg.load(file).summary_frame().equals(res.summary_frame())


def test_levels_far_apart_need_no_starts():
    rng, x = np.random.default_rng(0), np.tile(np.linspace(0, 10, 20), 30)
    truth, g = (
        {"a": 10 ** rng.uniform(0.5, 2, 30), "m": rng.uniform(1, 9, 30)},
        np.arange(600) // 20,
    )
    y = rng.normal(truth["a"][g] * np.exp(-((x - truth["m"][g]) ** 2)), 0.2)
    peaks = model(
        {"y": y, "x": x, "g": g}, "y ~ a[g] * exp(-(x - m[g])**2)", param_names=["a", "m"]
    )
    assert_allclose(peaks.fit("ols").params, peaks.fit("ols", start_params=truth).params, rtol=1e-7)


def after_the_line_in(message, data):
    variables = {"data": data, "pd": pd}
    exec(str(message)[str(message).index("data = data[") :], variables)
    return variables["data"]


def test_levels_that_cannot_be_fitted_are_named_together_in_a_line_that_drops_them():
    data = screen(36, base=5)
    data.loc[(data["g"] == 1) | ((data["g"] == 2) & (data["c"] < 4)), "y"] = np.nan
    data.loc[data["g"].isin([3, 4]), "y"] = 5 + 20 * data["c"] ** 1.5  # which reach no plateau
    data["g"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["g"], "D")
    with pytest.raises(IdentificationError, match="Too few responses") as short:
        model(data)
    data = after_the_line_in(short.value, data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        with pytest.raises((ConvergenceWarning, IdentificationError), match="2 of the 34") as flat:
            model(data, bounds={"K": (0, None)}).fit("ols")
    data = after_the_line_in(flat.value, data)
    assert model(data).fit("ols").converged and data["g"].nunique() == 32


def test_the_line_spells_labels_as_the_data_do():
    data = screen(3).assign(g=lambda d: d["g"].map({0: "a", 1: "b ", 2: "c"}))
    data.loc[data["g"] == "b ", "y"] = np.nan
    with pytest.raises(IdentificationError) as error:
        model(data)
    assert list(after_the_line_in(error.value, data)["g"].unique()) == ["a", "c"]


def test_redundant_parameters_are_not_blamed_on_some_levels():
    data, start = screen(30), {"a": 1, "b": 1}
    for formula, message in [("a + b[g]", "cannot be told apart"), ("a[g] * b[g]", "No level of")]:
        redundant = MARNonlinearRegression(f"y ~ ({formula}) * c", data, start_params=start)
        with pytest.raises(IdentificationError, match=message):
            redundant.fit("ols")


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2))
def test_block_algebra_agrees_with_arrays(seed, own, shared):
    rng = np.random.default_rng(seed)
    blocks = sparse.block_diag(rng.normal(size=(40, 6, own)))
    entries = sparse.hstack([blocks, sparse.csr_array(rng.normal(size=(240, shared)))])
    size = entries.shape[1]
    matrix = BlockMatrix(entries, rng.normal(size=(240, 1)), rng.normal(size=(1, size)))
    array = np.asarray(matrix)
    gram, whole = matrix.T @ matrix, array.T @ array
    assert_allclose(row_squares(matrix**2), (array**4).sum(axis=1))
    assert_allclose(inverse_of(gram), np.linalg.inv(whole), atol=1e-8)
    factors = factors_of(gram)
    assert_allclose(factors.root.T @ factors.root, whole, atol=1e-8)
    assert_allclose(factors.inverse, np.linalg.inv(whole), atol=1e-8)
    values, axes = np.linalg.eigh(whole)
    for floor in (values[0] / 2, values[2] * 1.01):
        expected = axes / np.maximum(values, floor) @ axes.T
        assert_allclose(floored_inverse(gram, floor), expected, atol=1e-8)


def test_sparse_derivatives_whatever_the_inputs_size_and_however_they_are_shared():
    x = np.r_[np.geomspace(1e-12, 1e6, 100), 0.0, 1e-17, np.linspace(-2, 2, 98)]

    def f(x):
        return np.r_[np.log(x[:100]), np.exp(x[100:]) / x[99], x[150:].sum()]

    expected = np.vstack(
        [np.diag(np.r_[1 / x[:100], np.exp(x[100:]) / x[99]]), np.arange(200) >= 150]
    )
    expected[100:200, 99] = -np.exp(x[100:]) / x[99] ** 2
    assert_allclose(sparse_jacobian(f, x), expected, rtol=1e-6)
