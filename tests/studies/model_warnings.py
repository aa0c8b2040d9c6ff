"""How often "full" raises ModelWarning where its intervals fail, and where the model is right.

Run as ``python -m tests.studies.model_warnings``.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import marreg
from tests.studies import contest
from tests.studies.common import flagged, print_table
from tests.studies.replicates import PairedStudy, covered, reported

LARGE, LARGE_RUNS = 50_000, 5  # beyond 20,000 rows the checks take a short cut
CALLS = {
    "mean": [["mean"]],
    "share": [["low"], ["high"]],
    "median": [contest.MEDIAN],
    "means in five groups": [contest.FIFTHS],
}


def calls(study, n):
    """For each call on each data set, its lowest coverage and how often it warns."""
    for setting in contest.settings(n):
        runs = setting.runs(study, contest.full, LARGE_RUNS if n == LARGE else None)
        truths = contest.truths(setting.name)
        for kind, each in CALLS.items():
            for names in each:
                covers = min(covered(runs, name, truths[name]).mean() for name in names)
                yield kind, f"{setting}: {names[0]}", covers, runs[f"{names[0]} warned"].mean()


def wrong_models(study):
    """In the contest's cells where "full" covers under 0.80."""
    rows, quiet = [], []
    for n in (*contest.SIZES, LARGE):
        cells = pd.DataFrame(calls(study, n), columns=["kind", "cell", "covers", "warns"])
        failing = cells[cells["covers"] < 0.8]
        quiet.append(failing[failing["warns"] < 0.9])
        for kind, warns in failing.groupby("kind")["warns"]:
            count = f"{len(warns)} of {(cells['kind'] == kind).sum()}"
            under = flagged(str((warns < 0.9).sum()), warns.min() >= 0.9)
            rows.append([f"{n:,}", kind, count, f"{warns.mean():.2f}", f"{warns.min():.2f}", under])
    print_table(["n", "quantity", "failing cells", "warns", "least", "cells under 0.90"], rows)
    print("\n", pd.concat(quiet).round(2).to_string(index=False))


ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "t(3)": lambda rng, n: rng.standard_t(3, size=n),
}


@dataclass(frozen=True)
class RightModel:
    n: int = 500
    errors: str = "normal"
    design: str = "linear"  # or "nonlinear", "weights", "clusters"

    def __str__(self):
        return f"{self.design}, {self.errors}, {self.n}"

    def draw(self, rng):
        n, errors = self.n, ERRORS[self.errors](rng, self.n)
        x, u, g = rng.normal(size=n), rng.uniform(-1, 1, n), rng.integers(5, size=n)
        d, cluster = (rng.random(n) < expit(x / 2)).astype(int), np.arange(n) // 10
        if self.design == "clusters":
            errors = 0.8 * errors + 0.6 * rng.normal(size=n // 10)[cluster]
        y = d + errors + (np.exp(x / 2 + u / 2) if self.design == "nonlinear" else 1 + x + u)
        y[rng.random(n) > expit(0.5 - x + d / 2)] = np.nan
        columns = {"y": y, "x": x, "u": u, "d": d, "g": g, "cluster": cluster}
        return pd.DataFrame(columns).assign(w=rng.lognormal(u / 2, 0.5))

    def fit(self, data):
        if self.design == "nonlinear":
            start = {"a": 0.0, "b": 0.3, "c": 0.3, "k": 0.5}
            formula = "y ~ exp(a + b*x + c*u) + k*d"
            return marreg.MARNonlinearRegression(formula, data, start_params=start).fit()
        weights = "w" if self.design == "weights" else None
        model = marreg.MARNonlinearRegression("y ~ x + u + d", data, sample_weights=weights)
        if self.design == "clusters":
            return model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
        return model.fit()

    def analyse(self, data):
        res = self.fit(data)
        return (
            reported(["mean"], res.mean)
            | reported(["share"], res.cdf, 2.5)
            | reported(["median"], res.quantile, 0.5)
            | reported(["five means", *"2345"], res.mean, by="g")
            | reported(["five shares", *"2345"], res.cdf, 2.5, by="g")
            | reported(["two arms", "treated"], res.mean, at={"d": [0, 1]})
        )


def right_models(study):
    plain = RightModel()
    cases = [replace(plain, errors=errors) for errors in ERRORS]
    cases += [replace(plain, design=design) for design in ("nonlinear", "weights", "clusters")]
    cases += [RightModel(n, e) for n in (100, 5000, LARGE) for e in ("normal", "lognormal")]
    names = ["mean", "share", "median", "five means", "five shares", "two arms"]

    def row(case):
        runs = study.replicate(str(case), case.draw, case.analyse, 100 if case.n <= 500 else 30)
        shares = (runs[f"{name} warned"].mean() for name in names)
        return [case, len(runs), *(flagged(f"{share:.2f}", share <= 0.1) for share in shares)]

    print_table(["design, errors, n", "runs", *names], map(row, cases))


if __name__ == "__main__":
    PairedStudy(__doc__, seed=2718).main(wrong_models, right_models)
