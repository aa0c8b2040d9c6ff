import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import marreg
from marreg.simulation import PaperDesign, monte_carlo


@pytest.mark.parametrize("regression", ["linear", "cosine", "two_slopes", "intercept", "quadratic"])
@pytest.mark.parametrize("errors", [None, stats.gamma(3, scale=0.3)])
def test_true_values_are_those_of_the_data(regression, errors):
    design = PaperDesign(regression, 200_000, errors, missing=False)
    data = design.generate(0)
    assert len(design.truth) == 4
    for h, truth in design.truth.items():
        values = eval(h, {"exp": np.exp, **data})
        assert abs(values.mean() - truth) < 4 * values.sem()
    res = design.model(data.head(5000)).fit("ols")
    assert ((res.params - list(design.params.values())).abs() < 4 * res.bse).all()


def test_closed_forms_and_moments_that_do_not_exist():
    truth = PaperDesign("cosine", errors=stats.t(10)).truth
    assert_allclose([truth["y"], truth["y**2"]], [np.sin(2) / 2, 0.5 + np.sin(4) / 8 + 1.25])
    assert "x*exp(x*y)" not in truth
    assert "y**2" not in PaperDesign(errors=stats.t(2)).truth
    with pytest.raises(ValueError, match="with a mean"):
        PaperDesign(errors=stats.cauchy())


def test_the_runner_on_a_case_with_known_answers():
    def analyse(y):
        return sm.OLS(y, np.ones(len(y))).fit()

    study = monte_carlo(lambda rng: rng.normal(1, 1, 10), analyse, 1.0, reps=800, alpha=0.2, rng=0)
    row = study.summary_frame().iloc[0]
    for name, value, variance in [("bias", 0, 0.1), ("mse", 0.1, 0.02), ("coverage", 0.8, 0.16)]:
        assert abs(row[name] - value) < 3 * row[f"{name}_mcse"]
        assert row[f"{name}_mcse"] == pytest.approx(np.sqrt(variance / 800), rel=0.2)
    assert max(map(len, str(study.summary()).splitlines())) <= 80


def test_failures_and_warnings_are_counted():
    design = PaperDesign("linear", n=5)

    def analyse(data):
        return {"one-step": design.model(data).fit().functional("y")}

    with pytest.warns(marreg.InferenceWarning, match="runs failed"):
        study = monte_carlo(design.generate, analyse, design.truth, reps=40, rng=0)
    assert (
        0 < study.n_failed == sum(study.failures.values()) == study.estimates.isna().sum().iloc[0]
    )
    assert study.summary_frame().loc[("one-step", "y"), "failed"] == study.n_failed
    assert study.warnings["FallbackWarning"] == 40 - study.n_failed


def test_mistakes_in_the_study_are_raised():
    design = PaperDesign()
    with pytest.raises(TypeError, match="truth has no value"):
        monte_carlo(design.generate, lambda data: design.model(data).fit().mean(), design.truth)
    with pytest.raises(TypeError, match="analyse must return"):
        monte_carlo(design.generate, len, 0.0)
    with pytest.raises(ValueError, match=r"Every run failed.*Unknown name"):
        monte_carlo(
            design.generate, lambda data: design.model(data).fit().functional("z"), 0.0, reps=3
        )
