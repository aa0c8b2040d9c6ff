"""With many parameters for the responses, the residuals are smaller than the errors."""

import re

import numpy as np
import pandas as pd
import pytest

import marreg
from marreg.exceptions import FallbackWarning, InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::marreg.ModelWarning")


def lines(x, count=100, skewed=False):
    """Errors of one spread, whatever x is."""
    rng, g, x = np.random.default_rng(0), np.repeat(np.arange(count), len(x)), np.tile(x, count)
    y = rng.normal(20, 3, count)[g] + x
    y += rng.gamma(2, size=len(g)) if skewed else rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "x": x, "y": y})
    return marreg.MARNonlinearRegression("y ~ a[g] + b[g] * x", data, start_params={"a": 0, "b": 0})


def test_the_spread_at_one_point_of_one_curve_is_said_to_be_too_narrow():
    res = lines(np.arange(6.0)).fit("ols")
    with pytest.warns(InferenceWarning, match="18% smaller than the errors"):
        narrow = res.std(at={"g": 0, "x": 2})
    assert narrow.estimate == pytest.approx(np.sqrt(4 / 6), abs=2 * narrow.std_err)
    assert "200 parameters" in str(narrow.summary())


@pytest.mark.filterwarnings("error::marreg.InferenceWarning")
def test_means_and_distributions_across_curves_are_not():
    res = lines(np.arange(6.0)).fit("ols")
    for result in (res.mean(at={"g": 0, "x": 2}), res.std(at={"x": 2}), res.std()):
        assert "smaller than" not in " ".join(str(result.summary()).split())


def test_the_bias_of_the_variance_parameters_is_named_where_leverage_is_uneven():
    with pytest.warns(InferenceWarning, match="biases the parameters") as caught:
        res = lines([0.0, 0, 0, 1, 1, 1, 2, 2, 3, 3], 400).fit("wls", variance="~ x")
    said = float(re.search(r"'x' by about (-[\d.]+)", str(caught[0].message))[1])
    assert res.variance_params["x"] == pytest.approx(said, abs=0.035)  # 3 standard errors


def test_a_long_step_on_short_curves_is_not_blamed_on_the_model():
    with pytest.warns(FallbackWarning, match="7 complete cases for each parameter"):
        lines(np.arange(14.0), 1000, skewed=True).fit("onestep")
