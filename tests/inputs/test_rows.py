"""Indexes, the rows that are kept, and the side arrays that follow them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from marreg import DataWarning, IdentificationError, OverlapWarning, UnavailableError
from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import FORMULA, assert_same, clean, fit

INDEXES = {
    "shuffled": pd.Index(np.random.default_rng(0).permutation(60)),
    "duplicated": pd.Index(np.arange(60) // 3),
    "string": pd.Index([f"unit {59 - row}" for row in range(60)]),
    "multi": pd.MultiIndex.from_product([range(12, 0, -1), list("abcde")]),
    "dates": pd.date_range("2020-01-01", periods=60)[::-1],
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_index_gives_the_same_numbers_and_labels_the_outputs(index):
    data = clean().set_axis(index)
    results = fit(data=data, sample_weights=data.w)
    assert_same(results, fit(sample_weights="w"))
    outputs = [results.fittedvalues, results.resid, results.influence, results.el_weights]
    outputs += [results.mean().influence, results.predict(data)]
    outputs += [results.get_prediction(data).summary_frame()]
    assert all(output.index.equals(index) for output in outputs)


def test_series_arguments_are_aligned_by_label():
    data = clean().set_axis(INDEXES["string"])

    def numbers(side):
        model = Model(
            "y ~ I(x * z)",
            data=data,
            eval_env={"z": side.w},
            observed=side.y.notna() & (side.x > 0.7),
            propensity=side.w / 2,
            sample_weights=side.w,
            subset=side.x < 3.8,
        )
        results = model.fit(
            "wls", variance=side.x, cov_type="cluster", cov_kwds={"groups": side.x.round(1)}
        )
        mean = results.mean(estimator="ipw", by=side.flag, where=side.k > 1)
        return [*results.params, *results.bse, *mean.params, *mean.bse]

    assert_allclose(numbers(data.sample(frac=1, random_state=0)), numbers(data))


def test_series_of_another_frame_and_exog_are_aligned_by_label():
    data = clean()
    other = data.sample(frac=1, random_state=0)
    assert_same(fit("y ~ I(x * other.w)", eval_env={"other": other}), fit("y ~ I(x * w)"))
    assert_same(fit("y ~ other['w']", eval_env={"other": other}), fit("y ~ w"))
    assert_same(Model(data.y, other[["x", "w"]]).fit("ols"), fit("y ~ 0 + x + w"))
    assert_same(fit("y ~ x", {"y": data.y, "x": other.x}), fit("y ~ x"))


def test_series_that_cannot_be_aligned():
    data = clean().set_axis(INDEXES["duplicated"])
    with pytest.raises(ValueError, match=r"sample_weights has another index.*ambiguous"):
        fit(data=data, sample_weights=data.w[::-1])
    with pytest.raises(ValueError, match="sample_weights has no value for the rows labelled 0"):
        fit(sample_weights=clean().w.set_axis(range(1, 61)))
    with pytest.raises(ValueError, match="sample_weights has 59 values, but the data have 60"):
        fit(sample_weights=np.ones(59))


def with_gaps():
    data = clean().astype({"flag": "boolean"})
    data.loc[[2, 3, 5], "x"], data.loc[[3, 8], "g"], data.loc[10, "flag"] = np.nan, None, pd.NA
    return data


def test_missing_covariates_are_counted_by_column():
    with pytest.raises(ValueError, match='missing="drop"') as error:
        fit(data=with_gaps())
    for count in ("'x' on 3 rows", "'g' on 2 rows", "'flag' on 1 row"):
        assert count in str(error.value)


def test_dropped_rows_leave_the_side_arrays_too_and_are_reported():
    def fitted(data, **options):
        w = data.w.to_numpy()
        model = Model(FORMULA, data=data, sample_weights=w, propensity=w / 2, **options)
        groups = {"groups": data.index.to_numpy() % 40}
        return model.fit("wls", variance=w**2, cov_type="cluster", cov_kwds=groups)

    results = fitted(with_gaps(), missing="drop")
    assert_same(results, fitted(clean().drop([2, 3, 5, 8, 10])))
    assert "Dropped 5 rows" in str(results.summary())


def test_covariates_of_the_propensity_model_follow_the_same_policy():
    with pytest.raises(ValueError, match="'x' on 3 rows"):
        fit("y ~ k", with_gaps(), propensity="x")
    dropped = fit("y ~ k", with_gaps(), propensity="x", missing="drop")
    assert_same(dropped, fit("y ~ k", clean().drop([2, 3, 5]), propensity="x"))


def test_observed_marks_coded_nonresponse():
    data = clean()
    coded = data.assign(z=data.y.notna() * 1, y=data.y.fillna(0))
    assert_same(fit("np.log(y) ~ x", coded, observed="z"), fit("np.log(y) ~ x"))
    arrays = Model(coded.y.to_numpy(), coded.x.to_numpy(), observed=coded.z.to_numpy())
    assert_same(arrays.fit("ols"), fit("y ~ 0 + x"))
    with pytest.raises(ValueError, match="observed is 1 where 'y' is missing, on 15 rows"):
        fit(observed=np.ones(60))
    with pytest.raises(ValueError, match="observed must be True or False"):
        fit(observed="k")


def test_subset_as_a_mask_or_as_labels():
    data = clean().set_axis(INDEXES["string"])
    chosen = data.g != "a"
    expected = fit(data=data[chosen])
    for subset in (chosen, chosen.to_numpy(), list(chosen), data.index[chosen]):
        assert_same(Model.from_formula(FORMULA, data, subset).fit("ols"), expected)
    nullable = with_gaps().convert_dtypes()
    assert_same(
        fit("y ~ x", nullable, subset=nullable.x > 0), fit("y ~ x", clean().drop([2, 3, 5]))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "x > 1"}, "mask or index labels"),
        ({"subset": np.arange(60) % 2}, "make it boolean"),
        ({"subset": [1, 99]}, "not in the data's index: 99"),
        ({"subset": np.zeros(60, dtype=bool)}, "no rows"),
        ({"missing": "none"}, "'raise', 'drop'"),
        ({"sample_weights": np.arange(60) - 1}, "negative.*labelled 0"),
        ({"sample_weights": "y"}, "missing on 15 rows"),
        ({"propensity": np.arange(60) / 60}, r"not in \(0, 1\].*labelled 0"),
        ({"propensity": "x + y"}, "cannot depend on the response"),
    ],
)
def test_bad_row_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


def test_integer_weights_repeat_rows_and_zero_leaves_them_out():
    data = clean().assign(times=lambda d: d.k - 1)
    weighted = fit("y ~ x", data, sample_weights="times")
    repeated = fit("y ~ x", data.loc[data.index.repeat(data.times)])
    assert_allclose(weighted.params, repeated.params)
    assert_allclose(weighted.functional("y**2").params, repeated.functional("y**2").params)


@pytest.mark.parametrize(
    ("propensity", "terms"), [(None, "x"), ("g + np.log(w)",) * 2, ("z ~ w", "w"), ("1", "1")]
)
def test_propensity_formula_agrees_with_statsmodels_logit(propensity, terms):
    data = clean().assign(z=lambda d: d.y.notna() * 1)
    known = smf.logit(f"z ~ {terms}", data).fit(disp=0).predict()
    expected = (data.y.fillna(0) / known).mean()
    for given in (propensity, known):
        assert_allclose(fit("y ~ x", propensity=given).mean(estimator="ipw").estimate, expected)


def test_a_column_of_probabilities_named_as_a_formula_warns():
    with pytest.warns(DataWarning, match=r"known probabilities, pass data\['p'\]"):
        fit(data=clean().assign(p=lambda d: d.w / 2), propensity="p")


def test_a_response_with_two_values_warns():
    data = clean().assign(y=lambda d: np.sign(d.y - 12))
    with pytest.warns(DataWarning, match=r"two values.*independent"):
        results = fit("y ~ x", data)
    assert_allclose(results.params, smf.ols("y ~ x", data).fit().params)


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ x + C(g, Sum)", "y ~ x:g"])
def test_a_level_without_any_response_is_named(formula):
    data = clean()
    data.loc[1, "g"] = "absent"
    with pytest.raises(ValueError, match=r"No response is observed where .* is 'absent'"):
        fit(formula, data)


def test_parameters_that_cannot_be_told_apart_are_named():
    with pytest.raises(IdentificationError, match=r"'x' and 'I\(2 \* x\)'"):
        fit("y ~ x + k + I(2*x)")
    with pytest.raises(IdentificationError, match="'a' and 'c'"):
        fit("y ~ a*exp(b*x + c)", start_params={"a": 5, "b": 0.2, "c": 0})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (clean().assign(y=np.nan), "No response is observed"),
        (clean().assign(y="."), "No response is observed"),
        (clean()[:3], "more complete cases than parameters"),
        (clean()[:0], "no rows"),
    ],
)
def test_too_little_data(data, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ x", data)


def test_without_missing_responses_weighting_and_partial_imputation_give_the_plain_mean():
    data = clean().dropna()
    results = Model(FORMULA, data=data).fit()
    for estimator in ("ipw", "hajek", "aipw", "partial", "partial_unweighted"):
        assert_allclose(results.mean(estimator=estimator).estimate, data.y.mean())


@pytest.mark.parametrize("method", ["ols", "onestep"])
@pytest.mark.parametrize("slope", [0, 2])
def test_a_perfect_fit_has_no_nan(method, slope):
    data = clean().assign(y=lambda d: (1 + slope * d.x).where(d.y.notna()))
    results = Model("y ~ x", data=data).fit(method)
    square = results.functional("y**2")
    assert_allclose(results.params, [1, slope], atol=1e-12)
    assert_allclose(results.bse, 0, atol=1e-12)
    assert_allclose(square.estimate, np.mean((1 + slope * data.x) ** 2))
    assert np.isfinite(square.comparison()[["estimate", "std_err"]]).all(axis=None)


@pytest.mark.parametrize("rows", [60, 12_000])
def test_separation_leaves_the_main_estimate_and_marks_weighting_unavailable(rows):
    data = clean(rows).dropna().assign(y=lambda d: d.y.where(d.x < 3))
    with pytest.warns(OverlapWarning, match="no overlap"):
        results = fit("y ~ x", data)
    mean = results.mean()
    assert_allclose(mean.estimate, smf.ols("y ~ x", data).fit().predict(data).mean())
    with pytest.warns(OverlapWarning, match="Unavailable"):
        assert mean.comparison().estimate[["ipw", "hajek", "aipw"]].isna().all()
    assert "separate" in str(mean.summary())
    with pytest.raises(UnavailableError, match="separate"):
        results.mean(estimator="ipw")
