"""Repeated stratified cluster samples from a finite population, with incomes hidden.

python -m tests.studies.surveys [coverage] [four_psus] [given] [bootstrap] [nothing_hidden]
"""

from functools import partial

import numpy as np
from scipy import stats

import marreg
from tests.finite_population import HOUSEHOLDS, STRATA, draw, half_samples, jackknife, population
from tests.studies.common import Study, coverage_cell, flagged, print_table

STRATIFIED = {"strata": "stratum", "psu": "psu"}
DESIGNS = {
    "linearisation": lambda data: STRATIFIED,
    "BRR": lambda data: {"replicate_weights": half_samples(data), "method": "brr"},
    "jackknife": jackknife,
}


def fitted(design, data):
    model = marreg.MARNonlinearRegression(
        "np.log(income) ~ school + age", data=data, sample_weights="w"
    )
    return model.fit(cov_type="survey", cov_kwds=DESIGNS[design](data), check=False)


def level_and_total(design, data):
    res, balanced = fitted(design, data), {"estimator": "balanced"}
    return marreg.stack(res.mean(**balanced), res.total(**balanced), res.quantile(0.5, **balanced))


def poverty_and_top_share(estimator, data):
    res, options = fitted("linearisation", data), {"estimator": estimator}
    poor = res.functional("income < 0.6 * m", given={"m": res.quantile(0.5, **options)}, **options)
    parts = {"top": "income * (income > q)", "everyone": "income"}
    top = res.functional(parts, given={"q": res.quantile(0.9, **options)}, **options)
    return marreg.stack(poor, top.transform("top / everyone"))


def ratio_cells(results):
    ratios = np.sqrt((results.std_errs**2).mean()) / results.estimates.std()
    return [flagged(f"{ratio:.2f}", abs(ratio - 1) <= 0.1) for ratio in ratios]


def covered(results, truth):
    return ((results.ci_lower <= truth) & (truth <= results.ci_upper)).mean()


def coverage(study, per_stratum=2, runs=(2000, 600, 300)):
    income, rows = population()["income"], []
    truth = [income.mean(), income.sum(), income.median()]
    for design, reps in zip(DESIGNS, runs, strict=True):
        if reps:
            sample = partial(draw, per_stratum=per_stratum)
            results = study.run(sample, partial(level_and_total, design), 0, reps)
            cells = [coverage_cell(value, 0.93, 0.97) for value in covered(results, truth)]
            rows.append([design, results.reps, *cells, *ratio_cells(results)])
    names = ["mean", "total", "median"]
    print_table(["variance", "runs", *names, *(f"{name}: std err / sd" for name in names)], rows)


def four_psus(study):
    """Half samples need two PSUs a stratum, so they are left out."""
    coverage(study, 4, (1500, 0, 400))


def given(study):
    income, rows = population()["income"], []
    top = income[income > income.quantile(0.9)].sum() / income.sum()
    truth = [(income < 0.6 * income.median()).mean(), top]
    for estimator, reps in [("balanced", 600), ("full", 1200)]:
        results = study.run(draw, partial(poverty_and_top_share, estimator), 0, reps)
        cells = [f"{value:.3f}" for value in covered(results, truth)]
        rows.append([estimator, results.reps, *ratio_cells(results), *cells])
    header = ["poverty rate: std err / sd", "top share: std err / sd", "coverage", "coverage"]
    print_table(["estimator", "runs", *header], rows)


def resampled_mean(data):
    """With complete responses, where a resample is cheap. The seed is the sample's own."""
    model = marreg.MARNonlinearRegression("income ~ 1", data=data, sample_weights="w")
    mean = model.fit("ols", cov_type="survey", cov_kwds=STRATIFIED).mean(estimator="complete_case")
    return mean.bootstrap(99, rng=int(1000 * data["age"].sum()))


def bootstrap(study):
    truth, rows = [population()["income"].mean()], []
    for count in (2, 4):
        results = study.run(partial(draw, per_stratum=count, hidden=False), resampled_mean, 0, 300)
        cell = coverage_cell(covered(results, truth).iloc[0], 0.93, 0.97)
        rows.append([count, results.reps, cell, *ratio_cells(results)])
    print_table(["PSUs a stratum", "runs", "coverage", "std err / sd"], rows)


def nothing_hidden(study):
    """The textbook's interval for the mean from complete samples, in plain NumPy."""
    households, rng, runs = population(), np.random.default_rng(study.options.seed), 40_000
    by_psu = households.groupby("psu")
    sizes, counts = by_psu.size().to_numpy(), np.bincount(by_psu["stratum"].first())
    draws = [
        [rng.choice(y, HOUSEHOLDS, False).mean() for _ in range(8)] for _, y in by_psu["income"]
    ]
    first = rng.integers(counts, size=(runs, STRATA))
    second = (first + 1 + rng.integers(counts - 1, size=first.shape)) % counts
    chosen = np.array([first, second]) + np.cumsum(counts) - counts
    shares, means = (
        sizes[chosen] * counts,
        np.array(draws)[chosen, rng.integers(8, size=chosen.shape)],
    )
    shares = shares / shares.sum(axis=(0, 2))[:, None]
    estimates = (shares * means).sum(axis=(0, 2))
    z = shares * (means - estimates[:, None])
    variances, errors = ((z[0] - z[1]) ** 2).sum(axis=1), estimates - households["income"].mean()
    share = np.mean(np.abs(errors) <= stats.t.ppf(0.975, STRATA) * np.sqrt(variances))
    df = 2 * variances.mean() ** 2 / variances.var()
    study.runs += runs
    print_table(["coverage", "effective degrees of freedom"], [[f"{share:.3f}", f"{df:.1f}"]])


if __name__ == "__main__":
    Study(__doc__, seed=14).main(coverage, four_psus, given, bootstrap, nothing_hidden)
