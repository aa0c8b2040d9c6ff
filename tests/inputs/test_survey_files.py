"""What files from Stata, SPSS and SAS hold besides their answers."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from marreg import DataWarning, MARNonlinearRegression
from marreg.inputs.specification.missing_codes import suspect_codes
from tests.support import events

DATA = events()


def warnings_of(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MARNonlinearRegression(formula, data, **options)
    return " ".join(str(each.message) for each in caught if each.category is DataWarning)


def test_a_zero_from_a_transport_file_is_zero():
    def numbers(data):
        model = MARNonlinearRegression("b ~ x + C(d)", data, family="binomial", sample_weights="w")
        res = model.fit(check=False)
        shares = [res.mean(where="d > 0"), res.mean(at={"d": 0}, estimator="balanced")]
        shares.append(res.functional(lambda x, y: y * (x["d"] == 0)))
        return list(res.params.index), [res.nobs, *(share.estimate for share in shares)]

    clean = DATA[["b", "x", "d"]].assign(w=DATA.w - 1).astype(float)
    names, expected = numbers(clean)
    as_read = clean.replace(0.0, 16.0**-65)
    through_text = pd.read_csv(io.StringIO(as_read.to_csv(float_format="%.7g")), dtype=str)
    for data in (as_read, through_text.astype(float)):
        assert numbers(data)[0] == names
        assert_allclose(numbers(data)[1], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [
        ("1. Yes", "2. No"),
        ("(1) YES", "(2) NO"),
        ("Yes (1)", "No (0)"),
        ("Yes, ever", "No, never"),
        ("1 = true", "2 = false"),
        ("Ja", "Nein"),
    ],
)
def test_yes_counts_as_one_however_it_is_written(labels):
    answers = pd.Categorical(DATA.b.map({1: labels[0], 0: labels[1]}), labels)
    model = MARNonlinearRegression("b ~ x", DATA.assign(b=answers), family="binomial")
    assert_allclose(model.endog, DATA.b)


def test_a_negation_that_counts_as_one_is_warned_of():
    def said(no, yes):
        return warnings_of("b ~ x", DATA.assign(b=DATA.b.map({0: no, 1: yes})), family="binomial")

    assert "'Not employed' counts as 1" in said("Not employed", "Employed")
    assert said("No", "Yes") == said("North", "East") == said("B cell", "T cell") == ""


def test_the_value_label_none_is_warned_of():
    file = io.BytesIO()
    DATA.to_stata(file, write_index=False, value_labels={"k": {0: "None"}})
    labelled = pd.read_stata(io.BytesIO(file.getvalue()))
    assert "convert_categoricals=False" in warnings_of("k ~ x", labelled)
    as_text = DATA.assign(k=DATA.k.fillna(1).astype(int).astype(str).replace("0", "none"))
    assert "'none', which counts as missing" in warnings_of("x ~ k", as_text, missing="drop")
    truly_missing = DATA.assign(k=DATA.k.astype(object).where(DATA.k.notna(), "None"))
    assert warnings_of("k ~ x", truly_missing) == ""


@pytest.mark.parametrize(
    ("answers", "codes"),
    [
        (np.linspace(40, 90, 200), [9999]),
        (np.linspace(40, 90, 200), [-99, 999.9]),
        (np.linspace(40, 90, 200), [-1]),
        (np.linspace(-20, 30, 200), [-999]),
        (np.arange(200) * 500, [-9, -8]),
        (np.arange(200) % 31, [77, 99]),
        (np.arange(200) % 10, [99]),
        (np.arange(200) % 5 + 1, [8, 9]),
        (np.arange(200) % 5 + 1, [-9]),
        (np.arange(200) % 2 + 1, [7, 9]),
    ],
)
def test_codes_are_found(answers, codes):
    assert suspect_codes(np.append(answers, np.repeat(codes, 4))).tolist() == codes


@pytest.mark.parametrize(
    "values",
    [range(18, 100), range(-9, 10), range(-1, 30), [4, 6, 8], [1, 2, 4, 8], [92, 95, 99], [-1, 1]],
)
def test_ordinary_values_are_no_codes(values):
    assert len(suspect_codes(np.repeat(values, 10).astype(float))) == 0


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.3, 60), st.integers(20, 500))
def test_counts_and_their_changes_are_no_codes(seed, mean, size):
    first, second = np.random.default_rng(seed).poisson(mean, (2, size)).astype(float)
    assert len(suspect_codes(first)) == len(suspect_codes(first - second)) == 0


def test_a_code_is_named_wherever_it_would_count():
    refused = DATA.index < 10
    coded = DATA.assign(k=DATA.k.mask(refused, 99), b=(2 - DATA.b).mask(refused, 9))
    coded["z"] = DATA.x.mask(refused, -999)
    assert "'k' is 99 on 10 rows" in warnings_of("k ~ x", coded)
    assert "'b' is 9 on 10 rows" in warnings_of("I(b == 1) ~ x", coded, family="binomial")
    assert "'z' is -999" in warnings_of("x ~ z", coded)
    assert "'z' is -999" in warnings_of("x ~ d", coded, propensity="z")
    words = coded.assign(b=coded.b.map({1: "Yes", 2: "No", 9: "9. Don't know"}))
    assert "Don't know" in warnings_of("I(b == 'Yes') ~ x", words, family="binomial")


def test_a_code_that_is_seen_to_is_not_warned_of():
    coded = DATA.assign(k=DATA.k.fillna(99), w=DATA.w.mask(DATA.index < 10, 99))
    assert warnings_of("k ~ C(w)", coded, observed=coded.k != 99) == ""
    assert warnings_of("x ~ w + I(w == 99)", coded) == ""
