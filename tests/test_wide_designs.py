"""Designs that are held without their zeros give what the dense ones give."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import marreg
from marreg import MARNonlinearRegression, _limits
from marreg import _wide_matrix as wide_matrix
from marreg._wide_matrix import WideMatrix
from marreg.estimators.definitions import ESTIMATORS
from marreg.inputs.formulas import sparse_design

FORMULA = "y ~ x + t + C(g)"


def make_data(rows=500, levels=8):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=rows), "t": rng.integers(2, size=rows)})
    data["g"], data["h"] = np.arange(rows) % levels, rng.choice(list("abc"), rows)
    data["w"], data["psu"] = rng.uniform(1, 3, rows), rng.integers(40, size=rows)
    data["year"] = rng.integers(1990, 2020, rows)
    y = 3 + data.x / 2 + data.t + np.sin(data.g) + rng.exponential(size=rows)
    data["y"] = y.where((rng.random(rows) < 0.6 + np.tanh(data.x) / 5) | (data.index < 2 * levels))
    data["n"] = np.where(data.y.isna(), np.nan, rng.poisson(y.clip(0.1)))
    data["rare"] = np.select([data.index == 0, data.index < 4], [-1, -2], data.g)
    return data


DATA = make_data()


def hold_sparse(patch):
    patch.setattr(sparse_design, "FEWEST_CELLS", 0)
    patch.setattr(sparse_design, "MOST_FILLED", np.inf)
    patch.setattr(wide_matrix, "_BLOCK_CELLS", 0)
    patch.setattr(wide_matrix, "_DECOMPOSED_CELLS", 500)
    patch.setattr(wide_matrix, "_FEWEST_ROWS", 200)


def assert_same_as_dense(analysis, formula=FORMULA, model=None, fit=None, rtol=1e-7):
    def run(kind):
        built = MARNonlinearRegression(formula, data=DATA, **(model or {}))
        assert isinstance(built._spec.exog, kind)
        return list(analysis(built.fit(**(fit or {}))))

    expected = run(np.ndarray)
    with pytest.MonkeyPatch.context() as patch:
        hold_sparse(patch)
        found = run(WideMatrix)
    for one, other in zip(found, expected, strict=True):
        if isinstance(one, marreg.FunctionalResults):
            one, other = ([each.estimate, each.std_err] for each in (one, other))
        if isinstance(one, str):
            assert one == other
        else:
            assert np.isfinite(np.asarray(other)).any()
            assert_allclose(one, other, rtol=rtol, atol=rtol * np.nanmax(np.abs(other)) / 100)


@pytest.mark.parametrize(
    "terms",
    [
        "x + C(g)",
        "0 + C(g) + h",
        "x * C(g) * h",
        "C(g):h + t:x",
        "C(g, Sum) + C(h, Helmert):x",
        "C(g, Treatment(3)):bs(x, df=4)",
        "I(x > 0) * h + I(t * x)",
    ],
)
def test_the_design_is_patsys(terms, monkeypatch):
    hold_sparse(monkeypatch)
    model = MARNonlinearRegression(f"y ~ {terms}", data=DATA)
    assert isinstance(model._spec.exog, WideMatrix)
    assert type(model.exog) is np.ndarray and not model.exog.flags.writeable
    assert_allclose(model.exog, patsy.dmatrix(terms, DATA), rtol=1e-14)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.booleans())
def test_a_wide_matrix_acts_as_its_array(seed, is_mapped):
    rng = np.random.default_rng(seed)
    rows, size = rng.integers(8, 30), rng.integers(2, 7)
    left = rng.normal(size=(rows, size)) * (rng.random((rows, size)) < 0.4)
    right = rng.normal(size=(size, size)) if is_mapped else None
    weights, square = rng.normal(size=rows), rng.normal(size=(size + 1, size))
    chosen, mask = rng.integers(rows, size=5), weights > 0

    def with_new_rows(matrix):
        matrix = matrix * weights[:, None]
        matrix[mask] = np.outer(weights[mask], square[0])
        return matrix

    compact = [
        *(lambda a: a[chosen], lambda a: a[mask], lambda a: a[1::2], lambda a: a[-1]),
        *(lambda a: a[:, np.array([1, 0])], lambda a: a.take(chosen, axis=0), with_new_rows),
        *(lambda a: a @ square[0], lambda a: a @ square[1:], lambda a: a @ square.T),
        *(lambda a: weights @ a, lambda a: weights[:, None] * a, wide_matrix.row_squares),
        *(wide_matrix.weighted_gram, lambda a: wide_matrix.weighted_gram(a, weights)),
        lambda a: wide_matrix.scaled_and_mapped(a, weights, [weights**2], square),
        lambda a: pickle.loads(pickle.dumps(a)),
    ]
    others = [
        *(lambda a: a.T, lambda a: a - square[0], lambda a: a * square[0], lambda a: a * a),
        *(lambda a: a[chosen, None], np.abs, lambda a: list(wide_matrix.columns_of(a))),
    ]
    wide, dense = WideMatrix(sparse.csr_array(left), right), left @ right if is_mapped else left
    for operation in compact + others:
        assert_allclose(np.asarray(operation(wide)), operation(dense), atol=1e-11)
        assert ("_whole" in vars(wide)) == (operation in others)


REPLICATES = DATA[["w"]].to_numpy() * np.random.default_rng(1).choice([0.5, 1.5], (len(DATA), 4))
FAY = {"replicate_weights": REPLICATES, "method": "fay", "rho": 0.5}
WEIGHTED = {"sample_weights": "w"}
FITS = {
    "onestep": {},
    "ols": {"fit": {"theta_method": "ols", "cov_type": "nonrobust"}},
    "wls": {"fit": {"theta_method": "wls", "variance": np.abs}},
    "fixed": {"fit": {"theta_method": "fixed", "start_params": np.linspace(3, 0, 10)}},
    "clusters": {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}},
    "survey": {"model": WEIGHTED, "fit": {"cov_type": "survey", "cov_kwds": {"psu": "psu"}}},
    "replicates": {"model": WEIGHTED, "fit": {"cov_type": "survey", "cov_kwds": FAY}},
    "poisson": {"formula": "n ~ x + t + C(g)", "model": {"family": "poisson"}},
    "binomial": {"formula": "I(y > 4) ~ x + t + C(g)", "model": {"family": "binomial"}},
    "bounds": {"model": {"bounds": {"x": (0, 0.2)}}},
    "lone and rare levels": {"formula": "y ~ x + t + C(rare)"},
    "lone level in ols": {"formula": "y ~ x + t + C(rare)", "fit": {"theta_method": "ols"}},
    "redundant basis": {"formula": "y ~ cr(x, df=4) + t + C(g)"},
    "propensity": {"model": {"propensity": "x * h"}, "fit": {"estimator": "balanced"}},
    "function": {"model": {"func": lambda b, x: np.exp(x @ b), "start_params": np.zeros(10)}},
}


@pytest.mark.parametrize("name", FITS)
def test_every_kind_of_fit(name):
    def analysis(res):
        prediction = res.get_prediction(DATA.iloc[:9])
        yield from (res.params, res.bse, res.influence, prediction.summary_frame(), res.predict())
        yield res.conf_int()
        yield from (res.mean(), res.mean(by="h"), res.mean(at={"t": [0, 1]}), res.var())
        yield str(res.diagnostics())

    assert_same_as_dense(analysis, **FITS[name])


def test_every_estimator_and_quantity():
    def analysis(res):
        assert res._fitted.fit.theta.improved
        yield from (res.mean(estimator=name) for name in ESTIMATORS)
        yield from (res.quantile(0.5, by="h"), res.cdf(4.0), res.gini(), res.correlation("x"))
        yield from (
            res.cdf(np.linspace(3, 6, 12), by="h"),
            res.total("y", where="x > 0"),
            res.mean(by="psu"),
            res.mean(by="g", at={"t": 1}),
        )
        for algorithm in ("exact", "auto"):
            yield res.functional("sin(y) * x", by="h", algorithm=algorithm)
            yield res.functional("y * w > 8", algorithm=algorithm)
        yield from (res.mean().sensitivity([0, 1]), res.mean().bootstrap(20, rng=0).conf_int())
        yield from (str(res.summary()), str(res.mean().summary()), str(res.balance()))

    assert_same_as_dense(analysis)


def test_pickled_and_saved_fits():
    def analysis(res):
        res.save(file := io.BytesIO())
        file.seek(0)
        for copy in (marreg.load(file), pickle.loads(pickle.dumps(res))):
            yield from (copy.bse, copy.mean(), copy.model.exog)

    assert_same_as_dense(analysis)


def test_a_covariate_far_from_zero_costs_few_digits(monkeypatch):
    def figures(data):
        res = MARNonlinearRegression(FORMULA + " + year + I(year**2)", data=data).fit()
        return [res.params["x"], res.bse["x"], res.mean().estimate, res.mean().std_err]

    expected = figures(DATA.assign(year=DATA.year - 2005))
    hold_sparse(monkeypatch)
    assert_allclose(figures(DATA), expected, rtol=1e-8)


def test_collinear_columns_are_named(monkeypatch):
    hold_sparse(monkeypatch)
    with pytest.raises(marreg.IdentificationError, match=r"C\(g\)\[T.2\]' and 'I\(1.0 \* \(g"):
        MARNonlinearRegression("y ~ x + C(g) + I(1.0 * (g == 2))", data=DATA).fit()


def test_means_a_summary_and_a_median_take_less_memory_than_the_dense_design(monkeypatch):
    rows, levels = 50_000, 200
    data = make_data(rows, levels)
    data.loc[:2, "g"] = levels  # a rare level, for which the cases are searched
    monkeypatch.setattr("marreg.inference.checks.verdicts.MOST_ROWS", 2000)
    monkeypatch.setattr(wide_matrix, "_DECOMPOSED_CELLS", 2**18)
    tracemalloc.start()
    try:
        res = MARNonlinearRegression(FORMULA, data=data).fit()
        for options in ({}, {"by": "h", "where": "x > 0"}, {"at": {"t": 1}}):
            assert np.all(res.mean(**options).std_err > 0)
        assert np.isfinite(res.mean().comparison().loc["ipw", "std_err"])
        assert "balanced" in str(res.mean().summary())
        assert res.quantile(0.5).std_err > 0
        assert (res.cdf(np.linspace(3, 6, 12)).bse > 0).all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert res._fitted.fit.cells.units.tolist() == [3]
    assert peak < 8 * rows * levels


def test_only_the_dense_array_is_refused_for_want_of_memory(monkeypatch):
    data = make_data(50_000, 100)
    monkeypatch.setattr(_limits, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(_limits, "memory_left", lambda: 2e7)
    model = MARNonlinearRegression(FORMULA, data=data)
    assert model.fit("ols", check=False).mean().std_err > 0
    with pytest.raises(ValueError, match="A design of 102 columns on 50,000 rows needs"):
        _ = model.exog
