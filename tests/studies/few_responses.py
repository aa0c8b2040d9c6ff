"""Coverage where few clusters or few rows of a group respond.

python -m tests.studies.few_responses [clusters] [groups]
"""

from functools import partial

import numpy as np
import pandas as pd

from marreg import MARNonlinearRegression, UnavailableError
from marreg._notes import collected_warnings
from marreg._parallel import replicate
from marreg.exceptions import InferenceWarning
from tests.studies.common import Study, flagged, print_table

RUNS = 600
NEW_ROW = {"x": [0.0], "g": ["rare"]}


def clustered(responding, rng):
    """y = 1 + x + a cluster's effect + error, in 60 clusters of 10."""
    cluster, x = np.repeat(np.arange(60), 10), rng.normal(size=600)
    y = 1 + x + rng.normal(size=60)[cluster] + rng.normal(size=600)
    data = pd.DataFrame({"c": cluster, "x": x, "y": np.where(cluster < responding, y, np.nan)})
    model = MARNonlinearRegression("y ~ x", data=data, propensity=responding / 60)
    res = model.fit("ols", cov_type="cluster", cov_kwds={"groups": "c"}, check=False)
    return {
        "intercept": (lambda: res.conf_int().iloc[0], 1),
        "prediction": (lambda: res.get_prediction(NEW_ROW).conf_int()[0], 1),
        **functionals(res, 1),
    }


def grouped(responding, rng):
    """y = 1 + x + (1 in a group of 40, few of which respond) + error, beside 200 other rows."""
    rare, x = np.arange(240) < 40, rng.normal(size=240)
    seen = np.where(rare, np.arange(240) < responding, rng.random(240) < 0.7)
    y = np.where(seen, 1 + x + rare + rng.normal(size=240), np.nan)
    data = pd.DataFrame({"g": np.where(rare, "rare", "common"), "x": x, "y": y})
    res = MARNonlinearRegression("y ~ x + g", data=data, propensity="g").fit("ols", check=False)
    return {
        "coefficient": (lambda: res.conf_int().iloc[1], 1),
        "prediction": (lambda: res.get_prediction(NEW_ROW).conf_int()[0], 2),
        **functionals(res, 2, where="g == 'rare'"),
    }


def functionals(res, centre, **options):
    def interval(method, *args, estimator):
        return method(*args, estimator=estimator, **options).conf_int().iloc[0]

    return {
        **{
            f"mean, {name}": (partial(interval, res.mean, estimator=name), centre)
            for name in ("full", "partial", "complete_case", "aipw", "balanced")
        },
        "median, full": (partial(interval, res.quantile, 0.5, estimator="full"), centre),
        "share, full": (partial(interval, res.cdf, centre, estimator="full"), 0.5),
    }


def one_run(design, responding, rng):
    """For each quantity, whether it covers and whether the fit or the call itself warned."""
    with collected_warnings() as of_fit:
        intervals = design(responding, rng)
    found = {}
    for name, (interval, truth) in intervals.items():
        with collected_warnings() as of_call:
            try:
                lower, upper = interval()
            except UnavailableError:
                continue
        notes = [*of_call, *(of_fit if "," not in name or design is clustered else [])]
        found[name] = lower <= truth <= upper, any(n.category is InferenceWarning for n in notes)
    return found


def report(study, design, counts):
    options, columns = study.options, []
    for count in counts:
        run = partial(one_run, design, count)
        outcomes = replicate(
            run, round(RUNS * options.scale), [options.seed, count], options.jobs, ""
        )
        study.runs += len(outcomes)
        study.failed += sum(outcome.value is None for outcome in outcomes)
        found = pd.DataFrame([outcome.value for outcome in outcomes if outcome.value])
        columns.append({name: cell(np.array(list(found[name].dropna()))) for name in found})
    rows = [[name, *(column.get(name, "refused") for column in columns)] for name in columns[-1]]
    print_table(["coverage (share warned)", *map(str, counts)], rows)


def cell(runs):
    covered, warned = runs.mean(axis=0)
    return flagged(f"{covered:.3f} ({warned:.0%})", covered >= 0.92 or warned >= 0.99)


def clusters(study):
    report(study, clustered, [2, 4, 8])


def groups(study):
    report(study, grouped, [2, 5, 10])


if __name__ == "__main__":
    Study(__doc__, seed=12).main(clusters, groups)
