"""Six designs against R's survey package."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression
from tests.support import REFERENCE

R = json.loads((REFERENCE / "r_survey.json").read_text())
DESIGNS = {
    "apistrat_fpc": {"strata": "stype", "fpc": "fpc"},
    "apistrat_nofpc": {"strata": "stype"},
    "apiclus1_fpc": {"psu": "dnum", "fpc": "fpc"},
    "nhanes": {"strata": "SDMVSTRA", "psu": "SDMVPSU"},
    "apiclus1_jk1": {"scale": R["apiclus1_jk1"]["replicates"]["scale"]},
    "nhanes_brr": {"method": "brr"},
}


class Design:
    def __init__(self, name, folder):
        self.r, self.options = R[name], dict(DESIGNS[name])
        self.data = data = pd.read_csv(folder / f"{name.partition('_')[0]}.csv")
        self.is_nhanes = "RIAGENDR" in data
        data["inside"] = data["race"] == 3 if self.is_nhanes else data["comp.imp"] == "Yes"
        if self.is_nhanes:
            data["female"] = (data["RIAGENDR"] == 2).astype(int)
        if "replicates" in self.r:
            self.options["replicate_weights"] = pd.read_csv(folder / self.r["replicates"]["file"])
        self.estimator = "complete_case" if self.is_nhanes else "balanced"

    def fit(self, formula=None, **options):
        weights = "WTMEC2YR" if self.is_nhanes else "pw"
        model = MARNonlinearRegression(
            formula or self.r["formula"], data=self.data, sample_weights=weights, **options
        )
        return model.fit(
            "ols", cov_type="survey", cov_kwds=self.options, estimator=self.estimator, check=False
        )

    def assert_as_in_r(self, result, key):
        for ours, field in ((result.params, "estimate"), (result.bse, "se")):
            assert_allclose(ours, list(self.r[key][field].values()), rtol=1e-8, err_msg=key)


@pytest.fixture(params=DESIGNS)
def design(request, reference_data):
    return Design(request.param, reference_data / "survey")


def test_estimates_and_standard_errors(design):
    res, r = design.fit(), design.r
    design.assert_as_in_r(res, "svyglm")
    design.assert_as_in_r(res.regression(r["formula"]), "svyglm")
    design.assert_as_in_r(res.mean(), "svymean")
    design.assert_as_in_r(res.total(), "svytotal")
    design.assert_as_in_r(res.mean(by=r["by"]), "svyby")
    design.assert_as_in_r(res.functional({"a": r["y"], "b": r["x"]}).transform("a / b"), "svyratio")
    assert (
        res.mean().t_test([1]).df_denom
        == res.t_test(np.eye(len(res.params))[0]).df_denom
        == r["degf"]
    )


def test_domains(design):
    outside = ~design.data["inside"]
    for mean in (design.fit().mean(where="inside"), design.fit(subset=~outside).mean()):
        design.assert_as_in_r(mean, "svymean_domain")
        assert mean.t_test([1]).df_denom == design.r["svymean_domain"]["df"]


def test_missing_responses_and_quantiles(design):
    res = design.fit(f"Q('{design.r['incomplete']}') ~ 1")
    design.assert_as_in_r(res.mean(estimator="complete_case"), "svymean_incomplete")
    res = design.fit(f"{'WTMEC2YR' if design.is_nhanes else 'api00'} ~ 1")
    quartiles, r = res.quantile([0.25, 0.5, 0.75], estimator="balanced"), design.r["svyquantile"]
    assert_allclose(quartiles.params, list(r["estimate"].values()), rtol=1e-9)
    # R inverts an interval for the share; marreg divides its standard error by a density.
    assert_allclose(quartiles.bse, list(r["se"].values()), rtol=0.45)


@pytest.mark.parametrize("design", ["nhanes", "nhanes_brr"], indirect=True)
def test_logistic_coefficients(design):
    data, model = design.data, design.r["formula"]
    model = MARNonlinearRegression(model, data=data, sample_weights="WTMEC2YR", family="binomial")
    res = model.fit(cov_type="survey", cov_kwds=design.options)
    r = design.r["svyglm_logit"]
    for result in (res, design.fit().regression(design.r["formula"], family="binomial")):
        assert_allclose(result.params, list(r["estimate"].values()), rtol=1e-6)
        # R's linearisation is 2e-6 from the sandwich at the converged estimate.
        assert_allclose(result.bse, list(r["se"].values()), rtol=1e-5)


def test_design_effects(design):
    res, r = design.fit(), design.r
    is_finite = "fpc" in design.options
    (expected,) = r["svymean" if is_finite else "svymean_deff_replace"]["deff"].values()
    assert_allclose(res.mean().design_effect, expected, rtol=1e-8)
    if is_finite:
        assert_allclose(res.total().design_effect, list(r["svytotal"]["deff"].values()), rtol=1e-8)
        by_group = res.mean(by=r["by"]).design_effect
        assert_allclose(by_group, list(r["svyby"]["deff"].values()), rtol=1e-6)
