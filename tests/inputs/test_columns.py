"""Columns of every dtype, text among numbers, and frames of other libraries."""

import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import FORMULA, assert_same, clean, fit


def with_marker(values, marker, convert=lambda value: value):
    return pd.Series([marker if pd.isna(v) else convert(v) for v in values], dtype=object)


RESPONSES = {
    "None": lambda y: with_marker(y, None),
    "NA": lambda y: with_marker(y, pd.NA),
    "float32": lambda y: y.astype("float32"),
    "Float32": lambda y: y.astype("Float32"),
    "Float64": lambda y: y.astype("Float64"),
    "Decimal": lambda y: with_marker(y, None, lambda value: decimal.Decimal(str(value))),
    "string": lambda y: y.astype("string"),
    "category": lambda y: y.astype("category"),
    "sparse": lambda y: y.astype(pd.SparseDtype(float)),
    "big-endian": lambda y: y.to_numpy().astype(">f8"),
}


@pytest.mark.parametrize("convert", RESPONSES.values(), ids=RESPONSES)
def test_response_in_any_dtype(convert):
    data = clean()
    assert_same(fit(data=data.assign(y=convert(data.y))), fit())


def test_integer_response_with_missing_values():
    data = clean().assign(y=lambda d: d.y.round())
    assert_same(fit(data=data.astype({"y": "Int64"})), fit(data=data))


def test_masked_response_hides_its_fill_values():
    data = clean()
    masked = np.ma.masked_equal(data.y.fillna(-999).to_numpy(), -999)
    exog = np.column_stack([np.ones(60), data.x])
    assert_same(Model(masked, exog).fit("ols"), fit("y ~ x"))
    assert_same(fit("y ~ x", {"y": masked, "x": data.x.to_numpy()}), fit("y ~ x"))


@pytest.mark.parametrize("marker", [".", "", "n/a", " N/A ", "  ", " . ", "#N/A", ".a", "NA"])
def test_markers_make_a_text_response_missing(marker):
    data = clean()
    assert_same(fit(data=data.assign(y=with_marker(data.y, marker, " {} ".format))), fit())


COVARIATES = {
    "nullable": lambda d: d.convert_dtypes(),
    "object": lambda d: d.astype(object),
    "narrow": lambda d: d.astype({"k": "int8", "x": "float32"}),
    "numbers as text": lambda d: d.astype({"k": str, "x": "string"}),
    "categorical": lambda d: d.assign(g=pd.Categorical(d.g, ["unused", "a", "b", "c"])),
    "padded": lambda d: d.assign(g=np.where(d.flag, d.g + " ", d.g)),
    "bytes": lambda d: d.assign(g=[level.encode() for level in d.g]),
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(index=False),
}


@pytest.mark.parametrize("convert", COVARIATES.values(), ids=COVARIATES)
def test_covariates_in_any_dtype(convert):
    results, expected = fit(data=convert(clean())), fit()
    assert list(results.params.index) == list(expected.params.index)
    assert_same(results, expected)

    def h(x, y):
        return y * (x["k"] * 100) ** 2 * (x["g"] == "a") * ~x["flag"]

    assert_allclose(results.functional(h).params, expected.functional(h).params)


def test_arrow_backed_columns():
    pyarrow = pytest.importorskip("pyarrow")
    data = clean().convert_dtypes(dtype_backend="pyarrow")
    assert_same(fit(data=data), fit())
    encoded = pd.arrays.ArrowExtensionArray(pyarrow.array(clean().g).dictionary_encode())
    assert_same(fit(data=data.assign(g=encoded).astype({"y": "float32[pyarrow]"})), fit())


@pytest.mark.parametrize("nan_for_null", [False, True])
def test_polars_frames(nan_for_null):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(clean().to_dict("list"))
    frame = frame if nan_for_null else frame.fill_nan(None)
    assert_same(fit(data=frame), fit())
    assert_same(fit(data=frame.lazy()), fit())
    for dtype in (polars.Categorical, polars.Enum(["a", "b", "unused", "c"])):
        assert_same(fit(data=frame.cast({"g": dtype, "x": polars.Float32})), fit())
    assert_same(fit(data=frame, sample_weights=frame["w"]), fit(sample_weights="w"))
    assert_same(Model(frame["y"], frame["x", "w"]).fit("ols"), fit("y ~ 0 + x + w"))
    assert_allclose(fit().predict(frame), fit().fittedvalues)


def test_pyarrow_tables():
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.Table.from_pandas(clean())
    assert_same(fit(data=table), fit())
    assert_same(fit(data=table.to_batches()[0]), fit())
    assert_same(fit(data=pyarrow.concat_tables([table[:20], table[20:]])), fit())
    assert_same(Model(table["y"], pyarrow.array(clean().x)).fit("ols"), fit("y ~ 0 + x"))
    declared = clean().assign(g=lambda d: pd.Categorical(d.g, ["c", "a", "b"]))
    assert_same(fit(data=pyarrow.Table.from_pandas(declared)), fit(data=declared))


@pytest.mark.parametrize(
    ("library", "absent", "build"),
    [("polars", "pyarrow", "DataFrame"), ("pyarrow", "polars", "table")],
)
def test_each_library_works_without_the_other(library, absent, build):
    pytest.importorskip(library)
    columns = {name: with_marker(values, None).tolist() for name, values in clean().items()}
    script = (
        f"import sys; sys.modules[{absent!r}] = None; import marreg, {library}\n"
        f"data = {library}.{build}({columns!r})\n"
        f"print(marreg.MARNonlinearRegression({FORMULA!r}, data=data).fit('ols').mean().estimate)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_allclose(float(done.stdout), fit().mean().estimate)


@pytest.mark.parametrize("column", ["y", "x"])
@pytest.mark.parametrize("text", ["1,5", "1 200", "<5", "12%", "1_2", "refused"])
def test_other_text_among_numbers_is_shown(column, text):
    data = clean().astype({column: object})
    data.loc[0, column] = text
    with pytest.raises(ValueError, match=f"'{column}' holds text.*'{text}'"):
        fit("y ~ x", data)
    with pytest.raises(ValueError, match=f"'{column}' holds text.*'{text}'"):
        fit("y ~ a + b*x", data, start_params={"a": 0, "b": 1})


@pytest.mark.parametrize(
    "style", ["{},5", "{} 200", "<{}", "{}%", "${}", "({})", "{}kg", "{} kg", "'{}", "{}/8"]
)
def test_a_column_that_is_all_badly_typed_numbers_is_never_dummy_coded(style):
    data = clean().assign(k=lambda d: d.k.map(style.format))
    with pytest.raises(ValueError, match=r"'k' holds text.*C\(\)"):
        fit("y ~ k", data)
    assert_same(fit("y ~ C(k)", data), fit("y ~ C(k)"))


@pytest.mark.parametrize(
    "labels", [("1st", "2nd", "3rd"), ("18-24", "25-34", "35-44"), ("NA", "None", "S1")]
)
def test_labels_with_digits_or_like_markers_are_levels(labels):
    data = clean().assign(g=lambda d: d.g.map(dict(zip("abc", labels, strict=True))))
    assert_same(fit("y ~ g", data), fit("y ~ g"))


def test_a_level_is_the_same_as_text_as_integer_and_as_float():
    data = clean()
    mixed = data.assign(k=[str(k) if row % 2 else k for row, k in enumerate(data.k)])
    for other in (mixed, data.astype({"k": float})):
        pd.testing.assert_series_equal(fit("y ~ C(k)", other).params, fit("y ~ C(k)").params)


def test_long_integer_codes_stay_distinct():
    assert_same(fit("y ~ C(k)", clean().assign(k=lambda d: d.k + 10**18)), fit("y ~ C(k)"))


DATES = {
    "datetime": lambda d: d,
    "zoned": lambda d: d.dt.tz_localize("UTC"),
    "date": lambda d: d.dt.date,
    "duration": lambda d: d - d.min(),
    "period": lambda d: d.dt.to_period("D"),
    **{
        style: lambda d, style=style: d.dt.strftime(style)
        for style in ("%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%B %d, %Y", "%H:%d")
    },
}


@pytest.mark.parametrize("convert", DATES.values(), ids=DATES)
def test_a_date_covariate_says_how_to_make_it_a_number(convert):
    data = clean().assign(day=lambda d: convert(pd.to_datetime(d.k, unit="D")))
    with pytest.raises(ValueError, match=r"'day' holds dates.*dt\.days"):
        fit("y ~ day", data)
    with pytest.raises(ValueError, match=r"'day' holds dates.*dt\.days"):
        fit("y ~ a + b*day", data, param_names=["a", "b"])


def test_dates_work_once_they_are_numbers():
    data = clean().assign(day=lambda d: pd.to_datetime(d.k - 1, unit="D"))
    assert_same(fit("y ~ day.dt.day", data), fit("y ~ k"))
    cubed = fit("y ~ 0 + I(day.dt.year**3 * x)", data)  # beyond the int32 that pandas gives
    assert_allclose(cubed.params * 1970**3, fit("y ~ 0 + x").params)


def test_float32_keeps_its_decimals_on_a_threshold():
    data = clean().assign(dose=lambda d: d.k / 10)
    narrow, wide = fit("y ~ C(dose)", data.astype({"dose": "float32"})), fit("y ~ C(dose)", data)
    for options in ({"where": "dose <= 0.1"}, {"by": "dose"}, {"at": {"dose": 0.3}}):
        pd.testing.assert_series_equal(narrow.mean(**options).params, wide.mean(**options).params)


def test_computed_float32_values_are_not_rounded():
    narrow = clean().assign(x=lambda d: np.sqrt(d.x).astype("float32"))
    assert np.array_equal(Model("y ~ 0 + x", data=narrow).exog[:, 0], narrow.x.astype(float))


@pytest.mark.parametrize("column", ["y", "x"])
def test_infinite_values_are_an_error(column):
    data = clean()
    data.loc[6, column] = -np.inf
    with pytest.raises(ValueError, match=f"'{column}' is infinite.*labelled 6"):
        fit(data=data, missing="drop")
    with pytest.raises(ValueError, match=f"'{column}' is infinite.*labelled 6"):
        Model(data.y, data.x)


def test_columns_that_nothing_uses_have_no_effect():
    data = clean().assign(gaps=np.nan, junk="1,5", lists=[[1]] * 60, day=pd.NaT, big=np.inf)
    assert_same(fit(data=data), fit())


def test_later_edits_of_the_data_do_not_reach_the_model():
    data = clean()
    model = Model(FORMULA, data=data)
    data.loc[:, ["x", "y", "w"]] = 1.0
    results = model.fit("ols")
    assert_same(results, fit())
    assert results.functional("w*y").estimate == fit().functional("w*y").estimate


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("survey.csv", "Read the file first"),
        (np.ones((5, 2)), "DataFrame"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "equally long"),
        (pd.concat([clean(), clean()[["x"]]], axis=1), "2 columns named 'x'"),
        (clean().set_index("x"), "reset_index"),
        (clean().assign(x=[[1]] * 60), "'x' holds lists"),
        (clean().assign(x=1j), "'x' holds complex"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit("y ~ x", data)
