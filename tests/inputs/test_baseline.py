"""The clean data that awkward inputs are compared with, checked against independent numbers."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import FORMULA, clean, double_sum


def test_the_clean_data_agree_with_statsmodels_and_the_double_sum():
    data = clean()
    results = Model(FORMULA, data=data).fit("ols", cov_type="nonrobust")
    expected = smf.ols(FORMULA, data).fit()
    pd.testing.assert_series_equal(results.params, expected.params, check_index_type=False)
    assert_allclose(results.bse, expected.bse)
    assert_allclose(results.functional("y**2").estimate, double_sum(results, np.square))
    assert (results.nobs, results.nobs_observed) == (60, 45)
