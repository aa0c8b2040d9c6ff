"""A baseline covariate with gaps, over visits."""

import warnings

import pytest

import marreg
from tests.longitudinal.trials import fitted, trial


def test_the_coefficients_warn_once_when_they_are_read():
    data = trial(60, visits=2)
    res = fitted(data.assign(base=data["base"].mask(data["id"] % 5 == 0)), missing="indicator")
    with pytest.warns(marreg.DataWarning, match="its own effect"):
        assert res.params.notna().all()
    with warnings.catch_warnings():
        warnings.simplefilter("error", marreg.DataWarning)
        assert res.summary().as_text().count("marreg.pool") == 1
