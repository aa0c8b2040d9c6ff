"""The numbers of `regression()`, against statsmodels, R, plain sums and the jackknife."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from marreg.fitting.estimating_equations.interior_point import minimise_check_loss
from marreg.fitting.estimating_equations.regressors import Regressors
from marreg.inputs.formulas import sparse_design
from tests.quantities.regression_data import fitted, linear_programme, sample

FAMILIES = {
    "least squares": None,
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
DATA = sample()
WHOLE = DATA.assign(y=DATA["whole"], above=1.0 * (DATA["whole"] > 10))
DESIGN = sm.add_constant(DATA[["x", "d"]]).to_numpy()


def assert_same(ours, theirs, rtol=1e-7):
    assert_allclose(ours.params, theirs.params, rtol=rtol)
    assert_allclose(ours.bse, theirs.bse, rtol=rtol)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
@pytest.mark.parametrize("estimator", ["balanced", "partial"])
def test_with_nothing_missing_it_is_statsmodels(family, estimator):
    res = fitted(WHOLE, fit={"cov_type": "HC0"})
    ours = res.regression("I(y > 10) ~ x * d + C(site)", family=family, estimator=estimator)
    theirs = smf.glm("above ~ x * d + C(site)", WHOLE, family=family).fit(cov_type="HC0", tol=1e-14)
    assert list(ours.params.index) == list(theirs.params.index)
    assert_same(ours, theirs, 1e-6)


def test_default_and_clustered_errors_are_the_usual_ones():
    plain, n = smf.ols("y ~ x + d", WHOLE), len(WHOLE)
    ours = fitted(WHOLE).regression("y ~ x + d", estimator="balanced")
    assert_allclose(ours.bse, plain.fit(cov_type="HC3").bse * np.sqrt(1 - 1 / n))
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": WHOLE["psu"]}}
    ours = fitted(WHOLE, fit=clusters).regression("y ~ x + d", estimator="balanced")
    assert_same(ours, plain.fit(**clusters))


def test_with_nothing_missing_quantiles_are_those_of_quantreg():
    ours = fitted(WHOLE).regression("y ~ x + aux", quantile=[0.25, 0.8], estimator="balanced")
    for level in (0.25, 0.8):
        theirs = smf.quantreg("y ~ x + aux", WHOLE).fit(level, p_tol=1e-9)
        names = [f"{name}[quantile={level}]" for name in theirs.params.index]
        assert_allclose(ours.params[names], theirs.params, rtol=1e-5)
        assert_allclose(ours.bse[names], theirs.bse, rtol=0.3)  # whose kernel is another


@pytest.mark.parametrize(("left", "of_y"), [("y", np.asarray), ("np.log(y)", np.log)])
def test_full_imputation_is_the_regression_on_all_imputed_responses(left, of_y):
    data = DATA[:70]
    res = fitted(data)
    residuals = res.resid.dropna().to_numpy()
    y = of_y(np.add.outer(res.fittedvalues.to_numpy(), residuals).ravel())
    design = DESIGN[:70].repeat(len(residuals), axis=0)
    assert_allclose(res.regression(f"{left} ~ x + d").params, sm.OLS(y, design).fit().params)
    ours = res.regression(f"{left} ~ x + d", quantile=0.3)
    exact = linear_programme(design, y, np.ones(len(y)), 0.3)
    assert np.all(np.abs(ours.params - exact) < 0.05 * ours.bse)


def test_the_balanced_estimate_solves_its_equation():
    """The regression adds no variable, so `functional` has the same weights."""
    res = fitted(DATA, fit={"estimator": "balanced"})
    a, b = res.regression("I(y > 10) ~ x", family="binomial").params
    residual = f"((y > 10) - expit({a} + {b} * x))"
    assert_allclose(res.functional([residual, f"x * {residual}"]).params, 0, atol=1e-10)
    a, b = res.regression("y ~ x", quantile=0.3).params
    sides = res.functional([f"0.3 - (y <= {a} + {b} * x)", f"x * (0.3 - (y <= {a} + {b} * x))"])
    assert np.all(np.abs(sides.params) < 0.3 * sides.bse)  # the equation moves in steps


@pytest.mark.parametrize("fit", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}])
def test_a_constant_gives_the_mean(fit):
    res = fitted(DATA, fit=fit, sample_weights="w")
    ours, mean = (each.comparison().drop("ipw") for each in (res.regression("y ~ 1"), res.mean()))
    assert_allclose(ours, mean, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "left", "options"),
    [
        ({"sample_weights": "w"}, "I(y > 10)", {"family": FAMILIES["probit"]}),
        ({"fit": {"theta_method": "wls", "variance": "~ d"}}, "y", {"estimator": "partial"}),
        (
            {"formula": "count ~ x + d + aux"},
            "count",
            {"estimator": "balanced", "family": "poisson"},
        ),
    ],
)
def test_standard_errors_are_near_the_jackknife(model, left, options):
    def result(rows):
        return fitted(rows, **model).regression(f"{left} ~ x + d", **options)

    data = DATA[:90]
    left_out = [result(data.drop(row)).params for row in data.index]
    assert_allclose(result(data).bse, np.std(left_out, axis=0) * np.sqrt(len(data) - 1), rtol=0.1)


def test_quantile_errors_are_near_the_bootstrap():
    ours = fitted(DATA).regression("y ~ x + d", quantile=0.5)
    assert_allclose(ours.bse, ours.bootstrap(50, rng=0).replicates.std(), rtol=0.3)


def test_balancing_corrects_for_a_term_that_the_model_omits():
    data = sample(4000)
    res, truth = fitted(data, "y ~ aux"), smf.ols("whole ~ x * d", data).fit().params
    balanced = res.regression("y ~ x * d", estimator="balanced")
    assert np.all(np.abs(balanced.params - truth) < 2 * balanced.bse)
    with pytest.warns(marreg.ModelWarning, match="omits 'x', 'd', 'x:d'"):
        assert abs(res.regression("y ~ x * d").params["x"]) < 0.1 < truth["x"] / 4


@pytest.mark.parametrize("estimator", ["full", "balanced"])
def test_a_shift_moves_the_coefficients_as_it_moves_the_responses(estimator):
    ours = fitted(DATA).regression("y ~ x + d", estimator=estimator)
    table = ours.sensitivity({"d == 1": [-4, 0]})
    moves = sm.OLS(-4.0 * (DATA["y"].isna() & (DATA["d"] == 1)), DESIGN).fit().params
    assert_allclose(table["estimate"].xs(-4, level="delta") - ours.params, moves, atol=1e-9)
    at_tipping = ours.sensitivity({"d == 1": [table.tipping_point["d"]]}).loc["d"]
    assert_allclose(at_tipping[["ci_lower", "ci_upper"]].abs().min(axis=None), 0, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"quantile": 0.403}])
def test_a_sparse_design_gives_the_same_numbers(options, monkeypatch):
    def result():
        res = fitted(DATA, "y ~ x + aux + C(site)", sample_weights="w")
        return res.regression("y ~ x + C(site)", estimator="balanced", **options)

    dense = result()
    monkeypatch.setattr(sparse_design, "FEWEST_CELLS", 0)
    monkeypatch.setattr(sparse_design, "MOST_FILLED", 1)
    assert_same(result(), dense, 1e-6)


@pytest.mark.parametrize("options", [{}, {"quantile": 0.4}])
def test_units_and_origins_change_nothing(options):
    moved = DATA.assign(y=1e6 + 1e3 * DATA["y"], x=2000 + DATA["x"] / 10)
    first, second = (
        fitted(data).regression("y ~ x + d", estimator="balanced", **options).tvalues[1:]
        for data in (DATA, moved)
    )
    assert_allclose(first, second, rtol=1e-5)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(6, 60), st.floats(0.02, 0.98), st.booleans())
def test_the_interior_point_method_reaches_the_least_loss(seed, n, level, is_rounded):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) % 2])
    y, weights = rng.standard_t(2, n).round(0 if is_rounded else 12), rng.lognormal(size=n)
    regressors = Regressors.of(design, list("abc"))
    ours = regressors.to_params @ minimise_check_loss(regressors, y, weights, level)

    def loss(params):
        return weights @ ((y - design @ params) * (level - (y < design @ params)))

    assert loss(ours) == pytest.approx(loss(linear_programme(design, y, weights, level)), abs=1e-8)


def test_project_star(reference_data):
    star = pd.read_csv(reference_data / "star.csv")
    table = "read3 ~ small + girl + free + C(school)"
    res = fitted(star, f"{table} + readk + mathk")
    with pytest.warns(marreg.InferenceWarning, match="leverage 1"):
        small = [
            res.regression(table, estimator=e).params["small"] for e in ("full", "complete_case")
        ]
    assert_allclose(small, [6.00734, 6.610199], atol=1e-6)
