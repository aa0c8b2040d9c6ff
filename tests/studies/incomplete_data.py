"""The coverage of the bounds, of missing="indicator" and of clustering in two ways.

python -m tests.studies.incomplete_data [bounds] [indicator] [two_ways]
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

import marreg
from marreg import MARNonlinearRegression
from tests.studies.common import Study, coverage_cell, print_table

# Responses as functions of a standard normal ability.
SCALES = {
    "normal": lambda u: u,
    "five-point": lambda u: np.digitize(u, [-1.2, -0.4, 0.4, 1.2]) + 1.0,
    "yes/no": lambda u: 1.0 * (u > 0),
}
EFFECT = 0.3  # on ability


def repeated(study, run, reps):
    """The rows of figures that `run` makes from a generator and the list of its warnings."""
    study.count += 1
    rng, rows = np.random.default_rng([study.options.seed, study.count]), []
    for _ in range(round(reps * study.options.scale)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study.runs += 1
            try:
                rows.append(run(rng, caught))
            except ValueError:
                study.failed += 1
    return np.array(rows, dtype=float)


def covers(result, truth, row=0):
    lower, upper = result.conf_int().iloc[row]
    return lower <= truth <= upper


def bounds_run(size, scale, extra, clustered, rng, caught):
    """The 70% of lowest ability respond in either arm, and the next `extra` only if treated.

    That puts the effect on Lee's lower bound. Manski's upper bound is the mean if every missing
    response is the highest possible.
    """
    school, response = np.arange(size) // (10 if clustered else 1), SCALES[scale]
    arm, shared = school % 2, rng.normal(size=school.max() + 1)[school]
    ability = np.sqrt(0.2) * shared + np.sqrt(0.8) * rng.normal(size=size)
    y = np.where(ndtr(ability) < 0.7 + extra * arm, response(ability + EFFECT * arm), np.nan)
    weights = rng.uniform(1, 4, size) if clustered else None
    design = {"cov_type": "cluster", "cov_kwds": {"groups": school}} if clustered else {}
    model = MARNonlinearRegression("y ~ arm", {"y": y, "arm": arm}, sample_weights=weights)
    res, limits = model.fit("ols", check=False, **design), response(np.array([-6.0, 6.0]))
    lee, manski = (
        res.mean(by="arm").contrast().bounds("lee"),
        res.mean().bounds("manski", limits=limits),
    )
    effect, mean = true_values(scale, extra, limits[1])
    return covers(lee, effect), covers(manski, mean)


@cache
def true_values(scale, extra, highest):
    rank = (np.arange(1_000_000) + 0.5) / 1_000_000
    control, treated = (SCALES[scale](ndtri(rank) + EFFECT * arm) for arm in (0, 1))
    filled = np.where([rank < 0.7, rank < 0.7 + extra], [control, treated], highest)
    return np.mean((treated - control)[rank < 0.7]), filled.mean()


def bounds(study):
    rows = []
    for design in [
        (200, "normal", 0.15, False),
        (1000, "normal", 0.15, False),
        (1000, "normal", 0.02, False),
        (1000, "normal", 0.0, False),
        (1000, "five-point", 0.15, False),
        (1000, "yes/no", 0.15, False),
        (1000, "normal", 0.15, True),
    ]:
        size, scale, extra, clustered = design
        shares = repeated(study, partial(bounds_run, *design), 1000).mean(axis=0)
        sample = f"{size:,}" + (" in 100 clusters, weighted" if clustered else "")
        rows.append([sample, scale, f"{extra:.2f}", *(coverage_cell(s, highest=1) for s in shares)])
    print_table(["rows", "response", "gap in response rates", "Lee", "Manski"], rows)


def indicator_run(confounded, hidden_drives_response, rng, caught):
    """x lacks 30% of its values, more often the high ones; g lacks 20%. The effect is 1."""
    size = 500
    x, z = rng.normal(size=(2, size))
    g = rng.choice(["a", "b", "c"], size)
    arm = 1.0 * (rng.random(size) < (expit(x) if confounded else 0.5))
    y = arm + x + 0.5 * z + (g == "b") - 1 / 3 + rng.normal(size=size)
    lacks = rng.random(size) < expit(x - 1)
    known = x if hidden_drives_response else np.where(lacks, -0.5, x)
    responds = rng.random(size) < expit(0.7 + 0.8 * known + 0.4 * z + 0.4 * arm)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "arm": arm})
    data = data.mask(
        pd.DataFrame(
            {"y": ~responds, "x": lacks, "g": rng.random(size) < 0.2, "z": False, "arm": False}
        )
    )
    figures = []
    for policy in ("indicator", "drop"):
        model = MARNonlinearRegression("y ~ arm + x + z + g", data, missing=policy)
        res = model.fit("ols", estimator="balanced", check=policy == "indicator")
        mean, effect = res.mean(), res.mean(at={"arm": [0, 1]}).contrast()
        figures += [covers(mean, 0.5), covers(effect, 1.0), effect.estimate - 1]
    return [*figures, any("associated with" in str(each.message) for each in caught)]


def indicator(study):
    rows = []
    for name, design in {
        "trial": (False, False),
        "trial, response depends on the missing values of x": (False, True),
        "x is a confounder": (True, False),
    }.items():
        runs = repeated(study, partial(indicator_run, *design), 1000)
        for policy, (mean, effect, error) in (("indicator", runs.T[:3]), ("drop", runs.T[3:6])):
            cells = [coverage_cell(mean.mean()), coverage_cell(effect.mean())]
            warned = f"{runs[:, 6].mean():.3f}" if policy == "indicator" else ""
            rows.append(
                [name, f'`"{policy}"`', *cells, f"{error.mean():.3f}", f"{error.std():.3f}", warned]
            )
    header = ["design", "`missing=`", "mean", "effect", "its bias", "its sd", "warned"]
    print_table(header, rows)


def two_way_run(firms, years, rng, caught):
    """The covariate and the error each owe a quarter of their variance to each way."""
    firm, year = np.divmod(np.arange(firms * years), years)
    x, error = (
        0.5 * (rng.normal(size=firms)[firm] + rng.normal(size=years)[year])
        + np.sqrt(0.5) * rng.normal(size=len(firm))
        for _ in range(2)
    )
    y = np.where(rng.random(len(x)) < expit(1 + 0.7 * x), x + error, np.nan)
    model = MARNonlinearRegression("y ~ x", {"y": y, "x": x, "firm": firm, "year": year})
    one = model.fit("ols", cov_type="cluster", cov_kwds={"groups": "firm"}, check=False)
    both = model.fit("ols", cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    means = [both.mean(estimator=name) for name in ("full", "balanced")]
    warned = any(each.category is marreg.ModelWarning for each in caught)
    return covers(one, 1, 1), covers(both, 1, 1), *(covers(mean, 0) for mean in means), warned


def two_ways(study):
    rows = []
    for firms, years in ((100, 10), (40, 40)):
        *shares, warned = repeated(study, partial(two_way_run, firms, years), 1000).mean(axis=0)
        rows.append([f"{firms} by {years}", *map(coverage_cell, shares), f"{warned:.3f}"])
    header = ["slope, by firm", "slope, both ways", 'mean, `"full"`', 'mean, `"balanced"`']
    print_table(["firms by years", *header, "`ModelWarning`"], rows)


if __name__ == "__main__":
    Study(__doc__, seed=2208).main(bounds, indicator, two_ways)
