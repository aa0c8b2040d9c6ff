"""res.transform: smooth functions of theta."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from marreg.exceptions import InferenceWarning, UnavailableError
from tests.least_squares.grouped_data import enzyme, model
from tests.support import fitted, survey

RATIO = "K[on] / K[off]"
DIRECT = "rate ~ Vm[state] * conc / (K * ratio ** (state == 'on') + conc)"


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"theta_method": "ols", "cov_type": "nonrobust"}, 1e-7),
        ({"theta_method": "ols"}, 1e-7),
        ({"theta_method": "ols", "cov_type": "HC0"}, 1e-7),
        ({"theta_method": "wls", "variance": "conc"}, 1e-7),
        ({"theta_method": "ols", "cov_type": "cluster", "cov_kwds": {"groups": "plate"}}, 1e-7),
        # A few Newton steps follow slightly different paths in the two parametrisations.
        ({"theta_method": "onestep"}, 1e-2),
    ],
)
def test_it_agrees_with_fitting_that_parameter_directly(options, tolerance):
    data = enzyme().assign(plate=np.arange(160) // 5)
    ratio = model(data).fit(**options).transform({"ratio": RATIO})
    direct = model(data, DIRECT, start_params={"Vm": 180, "K": 0.1, "ratio": 1}).fit(**options)
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    expected = direct.summary_frame().loc[["ratio"], columns]
    assert_allclose(ratio.summary_frame()[columns], expected, rtol=tolerance)


def test_functions_and_dicts_and_transforms_of_transforms():
    res = fitted(survey())
    both = res.transform({"sum": lambda p: p["x"] + p["d"], "gap": "x - d"})
    matrix = np.array([[0, 1, 1], [0, 1, -1]])
    assert_allclose(both.cov_params(), matrix @ res.cov_params().to_numpy() @ matrix.T)
    assert_allclose(both.transform("(sum + gap) / 2").conf_int(), res.conf_int().loc[["x"]])
    with pytest.raises(UnavailableError, match="not finite"):
        res.transform("log(-x)")
    with pytest.warns(InferenceWarning, match="not finite"):
        assert np.isnan(res.transform({"a": "log(-x)", "b": "x"}).bse["a"])


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_it_stacks_with_a_functional_that_it_equals(cov_type):
    """In a linear model, the effect of d on the mean is the coefficient of d."""
    res = fitted(survey(), fit={"cov_type": cov_type})
    effect = res.mean(at={"d": [0, 1]}).transform({"effect": lambda p: p.iloc[1] - p.iloc[0]})
    both = marreg.stack(res.transform("d"), effect)
    assert_allclose(both.cov_params(), np.full((2, 2), res.bse["d"] ** 2), rtol=1e-6)
    assert both.estimator == "full"


def test_in_a_stack_it_is_the_same_for_every_estimator_and_shift():
    res = fitted(survey())
    both = marreg.stack(res.transform("x"), res.mean(estimator="adaptive"))
    assert both.estimator == "adaptive" and "Comparison" in str(both.summary())
    assert_allclose(both.comparison().loc["x", "std_err"], res.bse["x"])
    assert_allclose(both.sensitivity([0, 1]).loc["x", "estimate"], res.params["x"])


def test_the_bootstrap_refits_theta_on_the_rows_of_the_functionals():
    res = fitted(survey())
    effect = res.mean(at={"d": [0, 1]}).transform(lambda p: p.iloc[1] - p.iloc[0])
    alone = res.transform("exp(d)").bootstrap(8, rng=1).replicates
    assert_allclose(alone, np.exp(effect.bootstrap(8, rng=1).replicates))


def test_there_are_no_estimators_to_compare():
    slope = fitted(survey()).transform("x")
    text = str(slope.summary()) + str(slope.bootstrap(40, rng=0))
    assert "delta method" in text and "stimator" not in text and "imputation" not in text
    for use in (slope.comparison, slope.specification_test, lambda: slope.sensitivity([1])):
        with pytest.raises(UnavailableError, match="function of theta alone"):
            use()


def test_levels_are_written_as_they_are_printed():
    res = model(enzyme().replace({"state": {"on": "O'Brien", "off": "D'Arcy #2"}})).fit("ols")
    ratio = res.transform("K[O'Brien] / K[D'Arcy #2] * Q(\"K[O'Brien]\")")
    assert ratio.estimate == pytest.approx(res.params.iloc[3] ** 2 / res.params.iloc[2])
    with pytest.raises(ValueError, match=r"'K\[OBrien\]'. Did you mean \"K\[O'Brien\]\""):
        res.transform("2 * K[OBrien]")


def test_a_rare_baseline_costs_a_comparison_of_other_levels_nothing():
    data = survey(missing=False)
    data.loc[:1, "g"] = "0"
    res = fitted(data, "y ~ x + g")
    gap = res.transform("g[T.b] - g[T.a]").conf_int()
    assert_allclose(gap, res.t_test("g[T.b] - g[T.a]").conf_int())
