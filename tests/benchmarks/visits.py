"""What the effect at all of six visits costs: python -m tests.benchmarks.visits

Each analysis builds the model from long data, fits it with its checks, and takes the effects with
their standard errors. Beside it, statsmodels' ols is fitted to each visit's rows, split beforehand.
"""

import time
import warnings
from functools import partial

import numpy as np
import statsmodels.formula.api as smf

from tests.benchmarks.speed import row
from tests.longitudinal.trials import fitted, trial
from tests.studies.common import print_table

FORMULA = "y ~ arm + base"


def cpu_seconds(*tasks, repeats=3):
    best = np.full(len(tasks), np.inf)
    for _ in range(repeats):
        for position, task in enumerate(tasks):
            start = time.process_time()
            task()
            best[position] = min(best[position], time.process_time() - start)
    return best


def six_visits(subjects, labelled=False):
    data = trial(subjects, 6, staying=3)[["id", "week", "arm", "base", "y"]]
    return data if labelled else data.assign(arm=(data["arm"] == "drug").astype(int))


def effects(data, estimator):
    res = fitted(data, FORMULA, {"estimator": estimator, "check": True})
    return res.mean(at={"arm": data["arm"].iloc[[0, 6]].tolist()}).contrast().bse


def least_squares(visits):
    return [smf.ols(FORMULA, rows).fit().bse for rows in visits]


def random_slopes(data):
    model = smf.mixedlm(
        "y ~ C(week) * (arm + base)", data.dropna(), groups="id", re_formula="~week"
    )
    return model.fit().bse


def main():
    rows, estimators = [], ("full", "balanced")
    for labelled in (True, False):
        data, arms = six_visits(100_000, labelled), "labelled" if labelled else "0 and 1"
        tasks = [partial(effects, data, name) for name in estimators]
        visits = [part for _, part in data.groupby("week")]
        *large, peer = cpu_seconds(*tasks, partial(least_squares, visits))
        for name, own in zip(estimators, large, strict=True):
            rows.append(row(f"100,000 subjects, arms {arms}, {name}", own, peer, "six ols"))
    small = cpu_seconds(*(partial(effects, six_visits(10_000), name) for name in estimators))
    for name, own, peer in zip(estimators, large, small, strict=True):
        rows.append(row(f"100,000 subjects, {name}", own, peer, "10,000 subjects"))
    data = six_visits(1_000)
    (peer,) = cpu_seconds(partial(random_slopes, data), repeats=1)
    for name in estimators:
        (own,) = cpu_seconds(partial(effects, data, name))
        rows.append(row(f"1,000 subjects, {name}", own, peer, "MixedLM"))
    print_table(["analysis", "ms", "beside, ms", "ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
