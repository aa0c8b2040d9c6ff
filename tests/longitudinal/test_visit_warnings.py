"""Warnings about visits: in the plain model, and where a number over visits would mislead."""

import warnings

import numpy as np
import pytest

import marreg
from tests.longitudinal.trials import ARMS, clustered_rows, fitted, trial


def plain_warnings(data, groups="id", formula="y ~ arm + base"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = marreg.MARNonlinearRegression(formula, data=data)
        model.fit("ols", cov_type="cluster", cov_kwds={"groups": groups})
    return [text for each in caught if "MARLongitudinal" in (text := str(each.message))]


def test_the_plain_model_notices_dropout_that_depends_on_the_other_responses():
    (text,) = plain_warnings(trial(1000, 4), formula="y ~ C(week) * (arm + base)")
    assert "depends on the other responses" in text


@pytest.mark.parametrize("kind", ["dropout, opposite in the arms", "dropout with gaps"])
def test_the_plain_model_notices_the_pattern_of_dropout_in_any_order_of_rows_and_labels(kind):
    data = clustered_rows(kind).sample(frac=1, random_state=0)
    data["week"] = data["week"].map({2: "one", 4: "two", 6: "three", 8: "four"})
    data.insert(0, "unreadable", [[each] for each in range(len(data))])
    (text,) = plain_warnings(data)
    assert "dropout along 'week'" in text


@pytest.mark.parametrize(
    "kind",
    [
        "dropout, independent responses",
        "visits missed at random",
        "cluster trial",
        "sorted cluster trial",
        "households",
    ],
)
def test_other_clustered_data_raise_no_warning_of_dropout(kind):
    assert not plain_warnings(clustered_rows(kind))


@pytest.mark.parametrize(
    ("groups", "deltas"), [({"by": "arm"}, [0, 1, 2]), ({"at": ARMS}, {"arm == 'control'": [-0.9]})]
)
def test_a_delta_that_leaves_no_probability_warns(groups, deltas):
    data = trial(200)
    data["y"] = (data["y"] > 0).astype(float).where(data["y"].notna())
    effect = fitted(data).mean(visit=6, **groups)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        effect.sensitivity([-0.1, 0.1])
    with pytest.warns(marreg.InferenceWarning, match="no possible data") as caught:
        effect.sensitivity(deltas)
    assert len(caught) == 1


@pytest.mark.parametrize("estimator", ["full", "balanced"])
@pytest.mark.parametrize("groups", [{"by": "arm"}, {"at": ARMS}])
def test_a_group_whose_responses_at_a_visit_are_equal_warns(estimator, groups):
    data = trial()
    data.loc[(data["week"] == 6) & (data["arm"] == "drug") & data["y"].notna(), "y"] = 3.0
    with pytest.warns(marreg.InferenceWarning, match="are equal.*week=6.*drug") as caught:
        fitted(data).mean(estimator=estimator, **groups)
    assert len(caught) == 1 and "family=" not in str(caught[0].message)


def test_a_history_that_skips_a_visit_is_refused_with_its_own_remedy():
    data = trial()
    data["dose"] = np.where(data["week"] > 2, data["site"] * data["week"] % 7, np.nan)
    with pytest.raises(marreg.IdentificationError, match="Leave it out of history="):
        fitted(data, history=["dose"])


def test_the_bootstrap_says_that_it_resamples_subjects():
    text = str(fitted(trial(60, 2)).mean(visit=4).bootstrap(19, rng=0).summary())
    assert "subjects" in text.split("Resampled:")[1].splitlines()[0]
