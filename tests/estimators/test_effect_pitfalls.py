"""Natural ways to ask for an effect that would give a plausible but wrong number."""

import numpy as np
import pytest

import marreg
from tests.support import events, fitted, survey

ARMS = {"d": [0, 1]}


@pytest.fixture(scope="module")
def data():
    data = survey(300)
    return data.assign(arm=np.where(data["d"], "T", "C"), on=data["d"] == 1)


@pytest.fixture(scope="module")
def res(data):
    return fitted(data, fit={"estimator": "balanced"})


def test_deltas_by_row_are_refused_where_they_would_cancel(data, res):
    with pytest.raises(marreg.UnavailableError, match="Give conditions"):
        res.mean(at=ARMS).contrast().sensitivity(2.0 * data["d"])
    groups = res.mean(by="d").contrast()
    moved = groups.sensitivity(2.0 * data["d"])["estimate"].iloc[0] - groups.estimate
    assert moved == pytest.approx(2 * data["y"][data["on"]].isna().mean())


def test_a_twin_of_the_treatment_names_an_arm_in_deltas_but_not_in_where(data, res):
    effect = res.mean(at=ARMS).contrast()
    by_twin, by_arm = (effect.sensitivity({arm: [1]}) for arm in ("arm == 'T'", "d == 1"))
    assert by_twin.to_numpy() == pytest.approx(by_arm.to_numpy())
    with pytest.warns(marreg.InferenceWarning, match="on the column that at= sets"):
        effect.sensitivity({f"x == {data['x'][0]}": [1]})
    with pytest.raises(marreg.UnavailableError, match="on the column that at= sets"):
        res.mean(at=ARMS, where="arm == 'T'")


@pytest.mark.filterwarnings("error")
def test_a_share_missing_among_a_few_rows_is_doubted(data):
    res = fitted(data.assign(x=data["x"].round(2)), fit={"check": False})
    res.mean(at=ARMS).sensitivity({"d == 1": [1]})
    with pytest.warns(marreg.InferenceWarning, match="fewer than 10 rows seen"):
        res.mean(at={"x": data["x"].round(2)[0]}).sensitivity([1])


def test_a_mask_borrows_donors_only_for_whole_arms(data, res):
    by_mask, by_text = (res.mean(at=ARMS, where=w).contrast() for w in (data["on"], "d == 1"))
    assert by_mask.estimate == pytest.approx(by_text.estimate)
    with pytest.raises(marreg.UnavailableError, match="on the column that at= sets"):
        res.mean(at=ARMS, where=data["on"] & (data["g"] == "a"))


@pytest.mark.parametrize("levels", [[0, 1], [0.0, 1.0], [False, True]])
@pytest.mark.parametrize("formula", ["y ~ x + on", "y ~ x + C(d)"])
def test_a_reference_may_be_spelled_as_any_equal_number(data, formula, levels):
    res = fitted(data, formula, fit={"check": False})
    arms = res.mean(at={"on" if "on" in formula else "d": levels})
    for reference in (1, 1.0, True, np.True_, np.int8(1)):
        assert arms.contrast(reference=reference).estimate == -arms.contrast().estimate
    with pytest.raises(ValueError, match="none of the levels"):
        arms.contrast(reference=2)


@pytest.mark.filterwarnings("error")
def test_a_shift_by_poissons_law_is_doubted_where_the_counts_do_not_follow_it():
    counts = events()
    options = {"formula": "k ~ x + d", "theta_method": "ml", "family": "poisson"}
    options["fit"] = {"estimator": "balanced"}
    fitted(counts, **options).functional("k == 0").sensitivity([-1])
    res = fitted(counts.assign(k=counts["k"] ** 2), **options)
    res.mean(at=ARMS).contrast().sensitivity([-1])
    res.functional("k == 0").sensitivity([-1, 1])
    with pytest.warns(marreg.ModelWarning) as caught:
        res.functional("k == 0", estimator="full").sensitivity([-1])
    assert "shifted values may be far off" in str(caught[-1].message)
    even = fitted(counts.assign(k=4 + counts["k"].clip(0, 2)), **options).functional("k > 5")
    with pytest.warns(marreg.ModelWarning, match="may spread too widely"):
        even.sensitivity([1])


def test_plots_show_no_effect_and_gaps_on_one_scale(res):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    arms = res.mean(at=ARMS)
    for kind, null in (("difference", 0), ("ratio", 1)):
        (axes,) = arms.contrast(kind=kind).plot().axes
        assert [line.get_xdata()[0] for line in axes.lines] == [null]
    (axes,) = res.quantile([0.2, 0.4, 0.6, 0.8], at=ARMS).contrast().plot().axes
    assert list(axes.lines[-1].get_ydata()) == [0, 0]
    assert not arms.contrast().transform(np.exp).plot().axes[0].lines
    first, second = (axes.get_xlim() for axes in res.balance(at=ARMS).plot().axes)
    assert first == second and first[0] == -first[1] < -0.1
    pyplot.close("all")


def test_an_h_that_is_never_finite_says_100_percent(res):
    with pytest.raises(ValueError, match="at 100% of the imputed"):
        res.functional("log(-1 - y**2)", estimator="full")
