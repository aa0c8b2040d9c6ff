"""Coverage under large sampling fractions with missing responses, and in trials of clusters.

python -m tests.studies.sampled_units [fractions] [psus] [trials] [--scale 1]
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import marreg
from marreg._parallel import replicate
from tests.studies.common import Study, coverage_cell, print_table

ROWS, THRESHOLD, ARMS = 600, 1.0, {"t": [0, 1]}
COEFFICIENTS = ("intercept", "slope of x", "slope of t")


def finite_population(rng, psus, size):
    """Two strata of PSUs with `size` rows. The errors within a PSU have the correlation 0.2."""
    psu = np.repeat(np.arange(psus), size)
    x, t = rng.normal(size=len(psu)), rng.integers(2, size=len(psu))
    errors = np.sqrt(0.2) * rng.normal(size=psus)[psu] + np.sqrt(0.8) * rng.normal(size=len(psu))
    return pd.DataFrame({"psu": psu, "stratum": psu % 2, "x": x, "t": t, "y": x + t / 2 + errors})


def true_values(everyone):
    y, design = everyone["y"], everyone.assign(one=1.0)[["one", "x", "t"]].to_numpy()
    coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
    return {
        "mean": y.mean(),
        "share": (y > THRESHOLD).mean(),
        "median": y.median(),
        "total": y[everyone["t"] == 1].sum(),
        **dict(zip(COEFFICIENTS, coefficients, strict=True)),
        "effect": 0.5,
    }


def quantities(res, estimator, is_brief):
    """Results, by the names of their components."""
    options = {"estimator": estimator}
    made = {("mean", "share"): res.functional({"a": "y", "b": f"y > {THRESHOLD}"}, **options)}
    if estimator == "balanced" and not is_brief:
        made["median",] = res.quantile(0.5, **options)
        made["total",] = res.total(where="t == 1", **options)
        made["effect",] = res.mean(at=ARMS, **options).contrast()
    if estimator == "full":
        made[COEFFICIENTS] = res
    return made


def survey_run(fraction, size, by_psu, estimators, rng):
    """A new population, a sample of it with 40% missing, and whether each interval covers."""
    sampled = ROWS * (2 if size > 1 else 1) // size // 2  # PSUs of each stratum
    count = round(sampled / fraction)
    everyone = finite_population(rng, 2 * count, size)
    chosen = [2 * rng.choice(count, sampled, replace=False) + stratum for stratum in (0, 1)]
    data = everyone[everyone["psu"].isin(np.concatenate(chosen))].assign(w=count / sampled)
    if by_psu:
        responds = (rng.random(2 * count) < 0.6)[data["psu"]]
    else:
        responds = rng.random(len(data)) < expit(0.45 + 0.7 * data["x"])
    data["y"] = data["y"].where(responds)
    design = {"strata": "stratum", "psu": "psu", "fpc": count}
    model = marreg.MARNonlinearRegression("y ~ x + t", data, sample_weights="w")
    res, truth = (
        model.fit("ols", cov_type="survey", cov_kwds=design, check=False),
        true_values(everyone),
    )
    return {
        (estimator, name): each
        for estimator in estimators
        for names, result in quantities(res, estimator, size > 1).items()
        for name, each in zip(names, outcomes_of(result, [truth[n] for n in names]), strict=True)
    }


def outcomes_of(result, truth):
    """For each component: its error, its standard error, and whether its interval covers."""
    lower, upper = result.conf_int().to_numpy().T
    return np.column_stack([result.params - truth, result.bse, (lower < truth) & (truth < upper)])


def cell(outcomes):
    """The coverage, and in brackets the standard error over the root mean squared error."""
    errors, std_errs, covered = np.transpose(outcomes)
    ratio = np.sqrt(np.mean(std_errs**2) / np.mean(errors**2))
    return f"{coverage_cell(covered.mean(), 0.93, 0.97)} ({ratio:.2f})"


def survey_table(study, columns, estimators, runs):
    found = [
        study.repeat(partial(survey_run, *each, estimators), runs) for each in columns.values()
    ]
    rows = [[*key, *(cell([run[key] for run in each]) for each in found)] for key in found[0][0]]
    print_table(["estimator", "quantity", *columns], rows)


def fractions(study):
    columns = {f"f = {f:g}": (f, 1, False) for f in (0.1, 0.5, 1)}
    survey_table(study, columns, ["balanced", "full", "partial", "aipw", "hajek"], 800)


def psus(study):
    columns = {"rows fail to respond": (1, 10, False), "whole PSUs fail": (1, 10, True)}
    survey_table(study, columns, ["balanced", "full"], 500)


def trial_run(clusters, covariates, is_untidy, rng):
    """Half the clusters are treated. Their errors have the correlation 0.2."""
    g = np.repeat(np.arange(clusters), rng.integers(5, 36, clusters) if is_untidy else 20)
    names = [f"z{k}" for k in range(covariates)]
    data = pd.DataFrame(rng.normal(size=(clusters, covariates))[g], columns=names)
    data = data.assign(g=g, t=g % 2, x=rng.normal(size=len(g)))
    y = data["t"] + data[names].sum(axis=1) + 0.5 * rng.normal(size=clusters)[g]
    y += rng.normal(size=len(g))
    chance = 0.8
    if is_untidy:
        y += data["x"] + data["z0"] ** 2 / 2
        chance, names = expit(1 + data["x"]), [*names, "x"]
    data["y"] = y.where(rng.random(len(g)) < chance)
    res = marreg.MARNonlinearRegression("y ~ t + " + " + ".join(names), data).fit(
        "ols", estimator="balanced", cov_type="cluster", cov_kwds={"groups": "g"}, check=False
    )
    return outcomes_of(res.mean(at=ARMS).contrast(), [1.0])[0]


def trials(study):
    designs = {"5": (5, False), "2, untidy": (2, True)}
    rows = [
        [name, *(cell(study.repeat(partial(trial_run, c, *design), 800)) for c in (30, 60))]
        for name, design in designs.items()
    ]
    print_table(["covariates of the clusters", "30 clusters", "60 clusters"], rows)


class RunsWithOwnTruth(Study):
    def repeat(self, run, reps):
        """Each run has a population of its own, so it sets its intervals against its own truth."""
        self.count += 1
        reps, seed = round(reps * self.options.scale), [self.options.seed, self.count]
        outcomes = replicate(run, reps, seed, self.options.jobs, "study")
        self.runs += reps
        self.failed += sum(each.failure is not None for each in outcomes)
        return [each.value for each in outcomes if each.failure is None]


if __name__ == "__main__":
    RunsWithOwnTruth(__doc__, seed=21).main(fractions, psus, trials)
