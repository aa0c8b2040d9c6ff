"""Long data as they come, the arguments over visits, and the reports."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from marreg.longitudinal.reading.visit_order import order_in_time
from tests.longitudinal.trials import ARMS, CONTROL, fitted, trial

DATA = trial(80, gaps=0.1, staying=2.5)


@pytest.fixture(scope="module")
def res():
    left = DATA["y"].isna() & (DATA["week"] == 6)
    reason = pd.Series(np.where(DATA["id"] % 3, "moved", "adverse")).where(left)
    return fitted(DATA.assign(reason=reason, pulse=np.arange(len(DATA))))


def relabelled(visits):
    return DATA.assign(week=pd.Series(visits).take(DATA["week"] // 2 - 1).array)


@pytest.mark.parametrize(
    "visits",
    [
        ["Week 2", "Week 10", "week 11"],
        ["Day -7", "Day 1", "Day 14"],
        ["1 month", "2 months", "12 months"],
        ["2", "10", "11"],
        ["2020-01-30", "2020-02-01", "2021-01-01"],
        pd.to_datetime(["2020-01-30", "2020-02-01", "2021-01-01"]),
        pd.Categorical(["Week 2", "Week 10", "Week 11"]),
        pd.Categorical(["start", "middle", "end"], ["start", "middle", "unused", "end"]),
    ],
    ids=lambda visits: str(visits[0]),
)
def test_visits_are_put_in_order_of_time(res, visits):
    found = fitted(relabelled(visits)[::-1])
    assert_allclose(found.params, res.params)
    assert found.mean(visit=visits[1]).estimate == pytest.approx(res.mean(visit=4).estimate)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 999), min_size=1, max_size=8, unique=True),
    st.sampled_from(["V{}", "visit-{}", "bdi.{}m"]),
)
def test_labels_follow_their_numbers(numbers, wording):
    labels = [wording.format(number) for number in numbers]
    order, _ = order_in_time(labels, np.array(labels, dtype=object), "visit")
    assert [numbers[k] for k in order] == sorted(numbers)


def test_a_declared_order_is_kept_and_doubted():
    labels = ["Week 10", "Week 2", "Week 3"]
    with pytest.warns(marreg.DataWarning, match="declared order"):
        assert fitted(relabelled(pd.Categorical(labels, ordered=True))).model.visits == labels


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (relabelled(["start", "middle", "end"]), "y ~ arm", "cannot be told.*pd.Categorical"),
        (relabelled(["Day 10", "Week 2", "Week 3"]), "y ~ arm", "cannot be told"),
        (pd.concat([DATA, DATA[4:5]]), "y ~ arm", "Subject 1 has several rows at week=4"),
        (DATA.assign(y=DATA["y"].where(DATA["week"] != 4)), "y ~ arm", "Nobody .* at 'week=4'"),
        (DATA.assign(base=DATA["y"]), "y ~ base", "'base' changes within .* history="),
        (DATA, "y ~ arm * C(week)", "'week' is the visit"),
        (DATA.assign(week=np.arange(240) / 7), "y ~ arm", "240 different values.*pd.cut"),
        (DATA.assign(id=np.arange(240)), "y ~ arm", "nobody has two visits"),
        (DATA.assign(id=DATA["id"].where(DATA.index > 0)), "y ~ arm", "'id', is missing on 1 row"),
        (DATA.assign(week=DATA["week"].where(DATA["id"] > 3)), "y ~ arm", "'week', is missing"),
        (DATA.assign(y=DATA["y"].where(DATA["week"] > 2, 0)), "y ~ arm", "y at week=2 is constant"),
        (DATA.query("week < 6 or id < 4"), "y ~ arm + base", "y at week=6 is observed for"),
        (DATA.query("week < 6 or arm == 'drug'"), "y ~ arm", "y at week=6 do not determine"),
        (DATA.assign(y=["low", "mid", "high"] * 80), "y ~ arm", "a number or a yes/no"),
    ],
)
def test_data_that_cannot_be_read_are_named(data, formula, message):
    with pytest.raises(ValueError, match=message):
        fitted(data, formula)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda res: res.mean(visit=5), "none of the visits, which are 2, 4, 6"),
        (lambda res: res.mean(by="pulse"), "'pulse' changes within 80 subjects"),
        (lambda res: res.functional("y - pulse"), "'pulse' changes within"),
        (lambda res: res.mean(where=DATA["week"] == 2), "applies to whole subjects"),
        (lambda res: res.mean(at={"y": 0}), "'y' is the response"),
        (lambda res: res.mean(estimator="aipw"), "estimator must be one of"),
        (lambda res: res.mean(at={"base": 0}, estimator="balanced"), "seen at week=2, and finds 0"),
        (lambda res: res.mean().specification_test(), "not defined over visits"),
        (lambda res: res.assuming("j2r", reference=CONTROL), "assumption must be one of"),
        (lambda res: res.assuming("copy_reference"), "must name the reference arm"),
        (lambda res: res.assuming("copy_reference", reference={"base": 0}), "that is no arm"),
        (lambda res: res.assuming({"id < 0": "mar"}, reference=CONTROL), "No subject who dropped"),
        (
            lambda res: res.assuming({"id > 0": "mar", "id > 9": "mar"}, reference=CONTROL),
            "both hold",
        ),
        (lambda res: res.model.fit(cov_type="nonrobust"), "cov_type must be one of"),
    ],
)
def test_requests_that_cannot_be_met_are_named(res, ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(res)


def test_a_subject_who_was_never_seen_counts_and_a_baseline_may_be_written_once(res):
    sparse = DATA.assign(base=DATA["base"].where(DATA["week"] == 4))
    before = sparse.copy()
    assert_allclose(fitted(sparse).params, res.params)
    pd.testing.assert_frame_equal(sparse, before)
    unseen = pd.DataFrame({"id": [99], "arm": "drug", "base": 50.0})
    wider = fitted(pd.concat([DATA, unseen]))
    imputed = res.params.iloc[:3] @ [1, 1, 50]
    assert wider.mean(visit=2).estimate == pytest.approx(
        (80 * res.mean(visit=2).estimate + imputed) / 81
    )


def test_side_arrays_come_by_row_or_by_subject():
    data = DATA.assign(id=79 - DATA["id"])
    res = fitted(data.set_index(["id", "week"]), sample_weights=data["w"].to_numpy())
    expected, by_subject = res.mean(by="sex").params.to_numpy(), data.groupby("id")["sex"].first()
    assert_allclose(res.mean(by=by_subject).params, expected)
    assert_allclose(fitted(data, sample_weights="w").mean(by=data["sex"]).params, expected)
    with pytest.raises(ValueError, match="nothing says in which order"):
        res.mean(where=(by_subject == "f").to_numpy())
    mean = fitted(data).mean(visit=6)
    by_row = mean.sensitivity(2.0 * (data["sex"] == "f"))
    by_condition = mean.sensitivity({"sex == 'f'": [2]})
    assert_allclose(by_row, by_condition)


def test_a_yes_no_response_may_be_written_in_words():
    words = pd.Series(np.where(DATA["y"] > 0, "yes", "no")).where(DATA["y"].notna())
    res = fitted(DATA.assign(y=words))
    assert_allclose(
        res.functional("y == 'no'").params, 1 - fitted(DATA, "I(y > 0) ~ arm + base").mean().params
    )
    assert "linear probability" in " ".join(res.summary().notes)


def test_each_visit_has_its_own_responses_on_the_scale_of_the_data():
    data = trial(40, staying=np.inf).assign(y=lambda d: np.exp(d["y"]).round())
    shares = fitted(data, "log(y + 1) ~ arm").functional("y >= 2").params
    assert_allclose(shares, (data["y"] >= 2).groupby(data["week"]).mean())


def test_assumptions_by_reason_add_up(res):
    def moved(assumption):
        return res.assuming(assumption, reference=CONTROL).params - res.params

    parts = [moved({f"reason == '{reason}'": "copy_reference"}) for reason in ("moved", "adverse")]
    assert all(np.abs(part).max() > 1e-3 for part in parts)
    assert_allclose(sum(parts), moved("copy_reference"), atol=1e-12)


def test_contrasts_are_of_settings_then_groups_then_visits(res):
    means = res.mean(by="arm")
    effects = means.contrast()
    assert effects.params.index[0] == "mean(y)[week=2, arm=drug - arm=control]"
    assert_allclose(effects.params, np.diff(means.params.to_numpy().reshape(3, 2)).ravel())
    assert_allclose(effects.contrast().params, effects.params[1:] - effects.params.iloc[0])
    assert effects.wald_test(np.eye(3)).df_num == 3


def test_the_reports_count_the_subjects(res):
    seen = DATA.pivot(index="id", columns="week", values="y").notna()
    patterns = seen.apply(lambda row: "".join(np.where(row, "X", ".")), axis=1).value_counts()
    assert res.patterns(by="arm").summary_frame().sum(axis=1).to_dict() == patterns.to_dict()
    anchored = res.assuming("copy_increments", reference=CONTROL, anchored=True).summary()
    assert [int(row[1]) for row in anchored.grids[0].rows] == seen.sum().tolist()
    assert dict(anchored.facts)["Standard Errors"] == "anchored"
    comparison = res.mean(at=ARMS, visit=6).contrast().comparison()
    assert comparison["estimate"].dropna().index.tolist() == [
        "full",
        "ipw",
        "complete_case",
        "balanced",
    ]
    weights = res.balance(at=ARMS).weights
    assert_allclose(weights.sum(), 80, rtol=1e-4)
    assert ((weights["week=6, at arm=drug"] > 0) == (seen[6] & (seen.index % 2 == 1))).all()


def test_an_overlap_warning_names_the_visit_once():
    data = trial(400, staying=np.inf)
    first = data.groupby("id")["y"].transform("first")
    with pytest.warns(marreg.OverlapWarning, match="stayed until week=4") as caught:
        fitted(data[(data["week"] == 2) | (first > -0.8)]).mean(estimator="balanced")
    assert len(caught) == 1


def test_the_plot_has_a_path_for_each_arm(res):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    (axes,) = fitted(relabelled(["V2", "V10", "V11"])).plot().axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["V2", "V10", "V11"]
    paths = np.transpose([line.get_ydata() for line in axes.lines])
    assert_allclose(paths.ravel(), res.mean(by="arm").params)
    pyplot.close("all")
