"""Frames as pandas reads them from untidy CSV files and from Stata."""

import io

import numpy as np
import pandas as pd
import pytest

from marreg import DataWarning, MARNonlinearRegression
from tests.inputs.baseline import assert_same, clean, fit


def through_csv(edit=lambda text: text, **options):
    return pd.read_csv(io.StringIO(edit(clean().to_csv(index=False, **options))))


@pytest.mark.parametrize("empty", [",,,,,\n", " , , , , , \n"])
def test_empty_spreadsheet_rows_are_ignored(empty):
    data = through_csv(lambda text: text.replace("y\n", "y\n" + empty) + 3 * empty)
    results = fit("y ~ x + C(k) + g + flag", data, sample_weights="w")
    expected = fit("y ~ x + C(k) + g + flag", sample_weights="w")
    assert results.nobs == 60
    pd.testing.assert_series_equal(results.params, expected.params)
    assert_same(results, expected)
    assert fit("y ~ 1", data).nobs == 60


@pytest.mark.parametrize("place", ["first", "last"])
@pytest.mark.parametrize("summed", [["x", "y"], ["x"]])
def test_a_row_of_totals_is_warned_of(place, summed):
    data = clean()[["x", "y"]].abs()
    parts = [data[summed].sum().round(1).to_frame().T, data]
    with_totals = pd.concat(parts if place == "first" else parts[::-1], ignore_index=True)
    with pytest.warns(DataWarning, match=f"In the {place} row, '{summed[-1]}' is the sum"):
        MARNonlinearRegression("y ~ x", with_totals)


@pytest.mark.filterwarnings("error")
def test_a_series_of_dilutions_is_no_row_of_totals():
    MARNonlinearRegression("y ~ dose", {"dose": 2.0 ** np.arange(16), "y": np.sin(np.arange(16))})


@pytest.mark.parametrize("marker", [".", " ", "N/a", "NULL"])
def test_missing_markers_and_spaces_after_commas(marker):
    data = through_csv(lambda text: text.replace(",", ", "), na_rep=marker)
    assert_same(fit(data=data.rename(columns=str.strip)), fit())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (through_csv(sep=";"), "single column.*sep="),
        (through_csv(sep="\t"), "single column.*sep="),
        (through_csv(lambda text: "Survey of 2020,,,,,\n" + text), "skiprows="),
        (through_csv(lambda text: text.replace("x,", " x,")), r'Did you mean Q\(" x"\)'),
        (through_csv(decimal=","), "'x' holds text.*decimal="),
        (through_csv(lambda text: text + text), "'x' holds text that is not a number: 'x'"),
        (through_csv(lambda text: text + "Source: a survey,,,,,\n"), "'Source: a survey'"),
    ],
)
def test_a_misread_file_gets_its_cause(data, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ x", data)


def test_labels_that_look_the_same_are_one_level():
    spellings = [
        "a\u00e9 b",
        "ae\u0301 b",
        "a\u00e9\u00a0b",
        "\ufeffa\u00e9 b\u200b",
        "a\u00e9 b\0",
    ]
    labels = [spellings[row % 5] if g == "a" else g for row, g in enumerate(clean().g)]
    assert_same(fit(data=clean().assign(g=labels)), fit())


def stata_file(labels):
    """int8 and float32 storage, with the extended missing value .b for the response."""
    data = clean().astype({"k": "int8", "x": "float32", "y": "float32", "flag": "int8"})
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    plain, extended = np.array([0x7F000000, 0x7F001000], dtype="<u4")
    contents = file.getvalue()
    assert contents.count(plain.tobytes()) == 15
    return io.BytesIO(contents.replace(plain.tobytes(), extended.tobytes()))


@pytest.mark.parametrize("convert_missing", [False, True])
def test_stata_storage_types_labels_and_extended_missing_values(convert_missing):
    data = pd.read_stata(stata_file({"flag": {0: "no", 1: "yes"}}), convert_missing=convert_missing)
    results = fit("y ~ x + I((k*100)**2) + g + flag", data)
    assert results.nobs_observed == 45
    assert "flag[T.yes]" in results.params
    expected = fit("y ~ x + I((k*100)**2) + g + I(flag > 0)")
    # Beside the objects for missing values, pandas itself widens float32, with its rounding.
    assert_same(results, expected, rtol=1e-6 if convert_missing else 1e-9)


def test_stata_codes_do_not_match_their_labels():
    results = fit("y ~ x + flag", pd.read_stata(stata_file({"flag": {0: "no", 1: "yes"}})))
    for use in (
        lambda: results.functional("y * (flag == 1)"),
        lambda: results.mean(at={"flag": 1}),
        lambda: results.predict({"x": 1, "flag": 1}),
    ):
        with pytest.raises(ValueError, match="Use one of 'no', 'yes'"):
            use()


def test_a_measurement_with_one_labelled_code_is_not_dummy_coded():
    data = pd.read_stata(stata_file({"k": {4: "four or more"}}))
    with pytest.raises(ValueError, match=r"'k' holds numbers and also the labels 'four or more'"):
        fit("y ~ k", data)
    assert_same(fit("y ~ C(k)", data), fit("y ~ C(k)"))
