"""Quick versions of the studies. Each allows three Monte Carlo errors, and no more."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from marreg import MARNonlinearRegression
from marreg.simulation import PaperDesign, monte_carlo
from tests.studies import coverage, onestep, paper_tables, quantities


def run(generate, analyse, truth, reps):
    results = monte_carlo(generate, analyse, truth, reps=reps, rng=0)
    assert results.n_failed == 0
    return results


def assert_covers(covered, reps):
    assert (np.abs(covered - 0.95) <= 3 * np.sqrt(0.95 * 0.05 / reps)).all(), covered


def test_a_row_of_the_papers_tables():
    cells = paper_tables.defined_cells().query("table == 1 and n == 100 and missing")
    cells = paper_tables.simulate(cells[cells["model"] == "t1*x"], run, 250)
    assert len(cells) == 5 and cells["near"].all()


@pytest.mark.parametrize("law", ["normal", "t, 3 df", "lognormal"])
def test_the_one_step_gains_and_covers(law):
    (ratio, error), table = onestep.compare(run, law, 200, 400)
    assert ratio <= onestep.LAWS[law][1] + 3 * error
    assert ratio < {"normal": 1.05, "lognormal": 0.2}.get(law, 1)
    assert_covers(table["coverage"].iloc[:2], 400)


def test_functionals_cover_and_reach_the_bound():
    design = PaperDesign("linear", 300)

    def analyse(data):
        res = design.model(data).fit()
        return {"y": res.mean(), "y <= 1": res.cdf(1)}

    table = run(design.generate, analyse, design.truth, 300).summary_frame().droplevel(1)
    assert_covers(table["coverage"], 300)
    for h, row in table.iterrows():
        bound = coverage.variance_bound("linear", stats.norm(), 1, h) / design.n
        assert abs(row["mse"] - bound) <= 3 * row["mse_mcse"]
        assert row["mean_std_err"] == pytest.approx(np.sqrt(bound), rel=0.03)


def test_the_bound_is_the_papers_for_the_cosine_mean():
    assert coverage.variance_bound("cosine", stats.norm(), 1, "y") == pytest.approx(1.50, abs=0.005)


def test_quantiles_cover_in_a_clustered_weighted_survey():
    def analyse(data):
        model = MARNonlinearRegression("np.log(y) ~ x * d", data=data, sample_weights="w")
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "c"})
        return {"median": res.quantile(0.5)}

    generate = partial(quantities.generate, clustered=True, weighted=True)
    row = run(generate, analyse, quantities.true_values()[0], 150).summary_frame().iloc[0]
    assert_covers(row["coverage"], 150)
    assert abs(row["mean_std_err"] ** 2 - row["mse"]) <= 3 * row["mse_mcse"]
