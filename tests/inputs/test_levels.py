"""Levels that are missing, or that are written in another way than the data hold them."""

import ast
import datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression
from tests.support import fitted, survey

DATA = survey(150)
DAYS = pd.Series(pd.Timestamp("2021-03-13") + pd.to_timedelta(np.arange(150) % 3, "D"))
ZONED = DAYS.dt.tz_localize("America/New_York")  # whose clocks went forward on the 14th
COLUMNS = {
    "words": DATA["g"],
    "numbers": DATA["w"],
    "written numbers": DATA["w"].map({1: "<2", 2: "2.5", 3: "3.5"}),
    "written dates": DAYS.astype(str),
    "days": DAYS,
    "zoned": ZONED,
    "dates": DAYS.dt.date,
    "periods": DAYS.dt.to_period("D"),
    "intervals": pd.cut(DATA["x"], [-1, 0, 0.5, 1]),
}
DATED = ["days", "zoned", "dates", "periods"]


@pytest.mark.parametrize("name", COLUMNS)
def test_the_advice_on_a_missing_group_works(name):
    known = DATA.index % 5 > 0
    res = fitted(DATA.assign(**{name: COLUMNS[name].where(known)}))
    with pytest.raises(ValueError, match="exclude them with where=") as error:
        res.mean(by=name)
    advised = str(error.value).partition("where=")[2].strip("'.")
    assert_allclose(res.mean(by=name, where=advised).params, res.mean(by=name, where=known).params)


def test_a_condition_may_read_only_those_missing_values_that_it_tests_for():
    data = DATA.assign(k=DATA["w"].where(DATA["d"] == 1), other=DATA["y"] * 0)
    res = fitted(data)
    expected = res.mean(where=data["k"] > 1).estimate
    for where in ("k.notna() and k > 1", "k.fillna(0) > 1", "~np.isnan(k) & (k != 1)"):
        assert res.mean(where=where).estimate == expected
    for where in ("k > 1", "other.notna() and k > 1", "other.fillna(k) > 1"):
        with pytest.raises(ValueError, match="reads 'k', which is missing"):
            res.mean(where=where)


@pytest.mark.parametrize("name", DATED)
def test_a_reference_date_may_be_written_in_any_way(name):
    means = fitted(DATA.assign(day=COLUMNS[name])).mean(by="day")
    values = means.params.to_numpy()
    for day in ("2021-03-14", datetime.date(2021, 3, 14), pd.Timestamp("2021-03-14")):
        assert_allclose(means.contrast(reference=day).params, values[[0, 2]] - values[1])
    with pytest.raises(ValueError, match="none of the levels"):
        means.contrast(reference="2021-03-14 12:00")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *((name, "2021-03-14") for name in DATED),
        ("intervals", "(0.0, 0.5]"),
        ("intervals", "(0,.5]"),
    ],
)
def test_a_level_may_be_given_as_text(name, text):
    column = COLUMNS[name]
    res = fitted(DATA.assign(g=column), "y ~ C(g)")
    expected = DATA["y"].groupby(column, observed=True).mean().iloc[1]
    assert_allclose(res.mean(at={"g": text}).estimate, expected)
    assert_allclose(res.mean(at={"g": text}, estimator="balanced").estimate, expected)
    assert_allclose(res.predict({"g": [text]}), expected)


def test_another_interval_is_refused():
    res = fitted(DATA.assign(g=COLUMNS["intervals"]), "y ~ g")
    with pytest.raises(ValueError, match="never holds"):
        res.mean(at={"g": "[0, 0.5)"})


def test_written_times_may_cross_a_change_of_the_clocks():
    res = fitted(DATA.assign(t=ZONED), "y ~ I((t - t.min()).dt.total_seconds())")
    for times in (ZONED[:3].astype(str), ["2021-03-13", "2021-03-14 00:00", "2021-03-15T00:00:00"]):
        assert_allclose(res.predict({"t": list(times)}), res.fittedvalues[:3])
    for times, reason in [
        (["2021-03-14 02:30"], "skip or repeat 2021-03-14 02:30:00"),
        (["2021-11-07 01:30"], "skip or repeat 2021-11-07 01:30:00"),
        (["2021-03-13", "2021-03-15 00:00-04:00"], "only some have an offset from UTC"),
    ]:
        with pytest.raises(ValueError, match=rf"{reason}\. Write them"):
            res.predict({"t": times})


SPELT = {
    "intervals": COLUMNS["intervals"],
    "periods": COLUMNS["periods"],
    "weeks": (DAYS + pd.to_timedelta(np.arange(150) % 3, "W")).dt.to_period("W"),
    "declared days": DAYS.astype("category"),
    **{
        name: pd.cut(times, pd.DatetimeIndex(times[:3]).insert(0, times[0] - pd.Timedelta("1D")))
        for name, times in (("spans", DAYS), ("zoned spans", ZONED))
    },
    "durations": pd.cut(DAYS - DAYS[0], pd.to_timedelta([-1, 0, 1, 2], "D")),
}


@pytest.mark.parametrize("name", SPELT)
def test_the_labels_that_an_error_offers_work_everywhere(name):
    column = SPELT[name]
    res = fitted(DATA.assign(g=column, gaps=column.where(DATA["d"] == 1)), "y ~ C(g)")
    with pytest.raises(ValueError, match="never holds") as error:
        res.mean(where="g == 'other'")
    label = ast.literal_eval(str(error.value).partition("Use one of ")[2].rstrip("."))[1]
    chosen = column == sorted(column.unique())[1]
    expected = DATA["y"][chosen].mean()
    assert_allclose(res.mean(at={"g": label}).estimate, expected)
    assert_allclose(res.predict({"g": [label]}), expected)
    for code in ("g == {}", "not {} != g", "g in [{}]", "g.eq({})", "g.map({{{}: 1}}) == 1"):
        assert_allclose(res.mean(where=code.format(repr(label))).estimate, expected)
    filled = res.functional(f"gaps.fillna({label!r}) == {label!r}")
    assert_allclose(filled.estimate, (chosen | (DATA["d"] == 0)).mean())


def test_a_written_interval_has_its_place_in_the_order_and_in_a_formula():
    res = fitted(DATA.assign(g=COLUMNS["intervals"]), "y ~ I(g > '(-1, 0]')")
    assert_allclose(res.predict({"g": ["(0.5, 1]"]}), DATA["y"][DATA["x"] > 0].mean())


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("labels", [["ab", "ac", "b"], ["010", "011", "20"]])
def test_the_advice_on_missing_text_works(dtype, labels):
    text = DATA["w"].map(dict(enumerate(labels, 1))).where(DATA["d"] == 1).astype(dtype)
    res, first, known = fitted(DATA.assign(t=text)), labels[0], DATA["d"] == 1
    starts = f"t.str.startswith({first[0]!r})"
    for condition, expected in {
        f"t.fillna('x') == {first!r}": known & (DATA["w"] == 1),
        "t.fillna('x') == 'x'": ~known,
        f"t.fillna('').str.startswith({first[0]!r})": known & (DATA["w"] < 3),
        f"t.notna() and {starts}": known & (DATA["w"] < 3),
        f"t.notna() and x > 0 and {starts}": known & (DATA["w"] < 3) & (DATA["x"] > 0),
        f"{starts} | t.isna()": ~known | (DATA["w"] < 3),
    }.items():
        assert res.mean(where=condition).estimate == res.mean(where=expected).estimate
    with pytest.raises(ValueError, match="never holds"):
        res.mean(where="t.fillna('x') != 'typo'")


def test_a_condition_that_stays_missing_is_refused():
    res = fitted(DATA.assign(flag=(DATA["x"] > 0).where(DATA["d"] == 1)))
    with pytest.raises(ValueError, match="must be True or False"):
        res.mean(where="flag.isna() and flag")


def test_a_new_label_has_no_place_in_an_order():
    grade = pd.Categorical(DATA["g"].where(DATA["d"] == 1), ["c", "b", "a"], ordered=True)
    res = fitted(DATA.assign(grade=grade))
    assert_allclose(res.functional("grade.fillna('c') > 'b'").estimate, np.mean(grade == "a"))
    with pytest.raises(ValueError, match="Unordered"):
        res.functional("grade.fillna('none') > 'b'")


@pytest.mark.parametrize("estimator", ["full", "complete_case", "balanced"])
def test_h_that_a_missing_covariate_makes_nan_names_it(estimator):
    res = fitted(DATA.assign(k=DATA["w"].where(DATA["d"] == 1)))
    functional = partial(res.functional, estimator=estimator)
    with pytest.raises(ValueError, match=r"'k' is missing.*where\(k\.notna\(\), \.\.\., 0\)"):
        functional("(y - k) * k.notna()")
    expected = functional("(y - w) * d").estimate
    assert_allclose(functional("where(k.notna(), y - k, 0)").estimate, expected)
    assert_allclose(
        functional("(y - k) * k.notna() * (y > m)", given={"m": res.mean()}, where="d").estimate,
        functional("(y - w) * (y > m)", given={"m": res.mean()}, where="d").estimate,
    )
    with pytest.raises(ValueError, match="whatever the response"):
        functional("y * log(x)")


@pytest.mark.parametrize("text", ["label == guess", "guess != label", "2 * (label == guess)"])
def test_comparing_a_labelled_response_with_text_names_a_form_that_works(text):
    data = pd.DataFrame({"label": [*"ababba"] * 10, "guess": [*"abbaba"] * 10})
    results = MARNonlinearRegression("label ~ guess", data, family="binomial").fit()
    with pytest.raises(ValueError, match="another column of labels") as caught:
        results.functional(text)
    offered = str(caught.value).partition("instead: ")[2].rstrip(".")
    assert results.functional(offered).estimate == pytest.approx(4 / 6)
