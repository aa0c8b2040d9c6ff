"""Levels that are missing, or that are written in another way than the data hold them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
