"""Equal bounds fix a parameter, so the fit is that of a model with the number written in."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression
from tests.support import events, survey

pytestmark = pytest.mark.filterwarnings("ignore::marreg.MarregWarning")

DATA = survey(300).assign(k=events(300).k)
JACKKNIFE = (DATA.c.to_numpy()[:, None] % 8 != np.arange(8)) * 8 / 7
FITS = {
    "onestep": {},
    "nonrobust": {"theta_method": "ols", "cov_type": "nonrobust"},
    "clusters": {"theta_method": "ols", "cov_type": "cluster", "cov_kwds": {"groups": "c"}},
    "replicates": {
        "theta_method": "ols",
        "cov_type": "survey",
        "cov_kwds": {"replicate_weights": JACKKNIFE, "method": "jk1"},
    },
    "poisson": {},
}


def both_fits(name):
    left, family = ("k", "poisson") if name == "poisson" else ("y", None)
    start, options = {"a": 1, "b": 0.2}, {"data": DATA, "family": family}
    held = MARNonlinearRegression(
        f"{left} ~ exp(a[d] + b*x)", start_params=start, bounds={"a[0]": (0.9, 0.9)}, **options
    )
    written_in = MARNonlinearRegression(
        f"{left} ~ exp(0.9*(d == 0) + a*(d == 1) + b*x)", start_params=start, **options
    )
    return held.fit(**FITS[name]), written_in.fit(**FITS[name])


@pytest.mark.parametrize("name", FITS)
def test_a_fixed_level_gives_the_fit_with_its_value_written_in(name):
    held, written_in = both_fits(name)
    assert (held.params["a[0]"], held.bse["a[0]"]) == (0.9, 0)
    assert held.df_resid == written_in.df_resid
    assert_allclose(held.conf_int()[1:], written_in.conf_int(), rtol=1e-5)
    for numbers in (
        lambda res: res.mean(by="d").summary_frame(),
        lambda res: res.cdf(3, estimator="aipw").summary_frame(),
        lambda res: res.get_prediction(DATA[:3]).summary_frame(),
    ):
        assert_allclose(numbers(held), numbers(written_in), rtol=1e-4)


def test_a_fixed_level_is_reported_checked_resampled_and_saved():
    held, written_in = both_fits("onestep")
    assert "Fixed by equal bounds, and not estimated: 'a[0]'" in str(held.summary())
    checks = [res.diagnostics().summary_frame()["statistic"].iloc[3] for res in (held, written_in)]
    assert_allclose(*checks, rtol=1e-3)
    resampled = [res.mean().bootstrap(reps=3, rng=0).bse for res in (held, written_in)]
    assert_allclose(*resampled, rtol=1e-4)
    held.save(file := io.BytesIO())
    assert_allclose(marreg.load(io.BytesIO(file.getvalue())).conf_int(), held.conf_int())


def test_a_linear_coefficient_can_be_fixed():
    held = MARNonlinearRegression("y ~ x + d", DATA, bounds={"d": (0.5, 0.5)}).fit("ols")
    moved = MARNonlinearRegression("z ~ x", DATA.assign(z=DATA.y - DATA.d / 2)).fit("ols")
    assert_allclose(held.conf_int()[:2], moved.conf_int(), rtol=1e-7)


def test_fixing_every_parameter_names_the_remedy():
    with pytest.raises(ValueError, match='theta_method="fixed"'):
        MARNonlinearRegression("y ~ x", DATA, bounds=(1, 1)).fit()
