"""Hide responses in real data, and judge each estimator against one that knows who responds.

Run as ``python -m tests.studies.contest``.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import marreg
from tests.studies import contest_designs as designs
from tests.studies import rivals
from tests.studies.common import flagged, print_table
from tests.studies.replicates import (
    PairedStudy,
    covered,
    entries,
    log_error_ratio,
    ratio_cell,
    reported,
    squared_errors,
)

SIZES = (500, 5000)
MAIN, MEDIAN, FIFTHS = ["mean", "low", "high"], ["median"], [f"fifth {k}" for k in range(1, 6)]


@dataclass(frozen=True)
class Setting:
    name: str
    mechanism: str
    n: int
    series: str = ""  # another name gives other draws

    def __str__(self):
        return f"{self.name}, {self.mechanism}, {self.n}{self.series}"

    def draw(self, rng):
        return designs.contest(rng, self.n, self.name, self.mechanism)

    def runs(self, study, analyse, count=None):
        return study.replicate(
            str(self), self.draw, analyse, count or RUNS[analyse][SIZES.index(self.n)]
        )


def settings(n, series=""):
    return [Setting(name, m, n, series) for name in designs.DATA_SETS for m in designs.MECHANISMS]


@cache
def truths(name):
    data = designs.population(name)
    y = data.iloc[:, 0]
    values = [*designs.contest_truth(name)[1], y.median(), *y.groupby(data["fifth"]).mean()]
    return dict(zip(MAIN + MEDIAN + FIFTHS, values, strict=True))


# The entrants. Each gets the formula alone.


def fit(trial, propensity=None, **options):
    model = marreg.MARNonlinearRegression(trial.formula, trial.frame, propensity=propensity)
    return model.fit(**options)


def mean_and_shares(res, trial):
    return reported(["mean"], res.mean) | reported(MAIN[1:], res.cdf, trial.cuts)


def balanced(trial):
    return mean_and_shares(fit(trial, estimator="balanced"), trial)


def balanced_median(trial):
    return reported(MEDIAN, fit(trial, estimator="balanced").quantile, 0.5)


def balanced_groups(trial):
    return reported(FIFTHS, fit(trial, estimator="balanced").mean, by="fifth")


def full(trial):
    """A call for each quantity, so that each has its own chance to warn."""
    res, (low, high) = fit(trial), trial.cuts
    shares = reported(["low"], res.cdf, low) | reported(["high"], res.cdf, high)
    others = reported(MEDIAN, res.quantile, 0.5) | reported(FIFTHS, res.mean, by="fifth")
    return reported(["mean"], res.mean) | shares | others


def aipw(trial):
    return mean_and_shares(fit(trial, estimator="aipw", check=False), trial)


def mice(trial):
    return entries(MAIN, *rivals.matched_means(trial.covariates, trial.shown, trial.h))


def doubleml(trial):
    rivals.seed_global_generator(trial.shown)
    means = rivals.boosted_means(trial.covariates, trial.h(trial.shown), trial.seen)
    return entries(MAIN, *rivals.limits(means))


def oracle(trial):
    return entries(MAIN[: 1 + len(trial.cuts)], designs.oracle(trial))


def nothing_hidden(trial):
    """The t interval of each mean, and the median's from order statistics."""
    y, fifth = trial.complete, trial.frame["fifth"].to_numpy()
    samples = [*trial.h(y).T, *(y[fifth == k] for k in range(5))]
    means, errors, sizes = np.array([(v.mean(), v.std(ddof=1), len(v)) for v in samples]).T
    limits = stats.t.interval(0.95, sizes - 1, means, errors / np.sqrt(sizes))
    rank = int(stats.binom.ppf(0.025, len(y), 0.5))
    median = entries(MEDIAN, np.median(y), *np.sort(y)[[rank - 1, -rank]])
    return entries(MAIN + FIFTHS, means, *limits) | median


RUNS = {  # at each of SIZES
    balanced: (200, 100),
    oracle: (200, 100),
    nothing_hidden: (200, 100),
    balanced_median: (100, 50),
    balanced_groups: (100, 50),
    full: (30, 20),
    aipw: (30, 20),
    mice: (16, 16),
    doubleml: (16, 16),
}


# Error and coverage on the real data.


def error_ratios(study, analyse, chosen):
    """For each setting and quantity, the log ratio to the oracle and its runs' shares of error."""
    ratios = {}
    for setting in chosen:
        both = setting.runs(study, analyse), setting.runs(study, oracle)
        for name in MAIN:
            errors = (squared_errors(runs, name, truths(setting.name)[name]) for runs in both)
            ratios[setting, name] = log_error_ratio(*errors)
    return ratios


def typical_and_worst(ratios):
    """The geometric mean, whose error allows for quantities that share their runs."""
    shares = pd.concat({(str(s), q): runs for (s, q), (_, runs) in ratios.items()})
    typical = np.mean([ratio for ratio, _ in ratios.values()])
    worst = max(ratios.values(), key=lambda pair: pair[0])
    return ratio_cell(typical, shares.groupby(level=[0, 2]).sum() / len(ratios), 3), ratio_cell(
        *worst
    )


def coverages(study, analyse, chosen, names):
    """Each cell's coverage, the complete sample's on the same draws, and their gap's error."""
    cells = {}
    for setting in chosen:
        runs, complete = setting.runs(study, analyse), setting.runs(study, nothing_hidden)
        for name in names:
            truth = truths(setting.name)[name]
            own, other = (covered(r, name, truth) for r in (runs, complete.loc[runs.index]))
            gap = own.astype(float) - other
            cells[f"{setting}: {name}"] = own.mean(), other.mean(), gap.mean(), gap.sem()
    return pd.DataFrame(cells, ["own", "complete", "gap", "error"]).T


def contest_row(study, analyse, n):
    cells = coverages(study, analyse, settings(n), MAIN)
    runs = round(RUNS[analyse][SIZES.index(n)] * study.options.scale)
    ratios = typical_and_worst(error_ratios(study, analyse, settings(n)))
    return [f"{n:,}", analyse.__name__, runs, *ratios, f"{cells['own'].mean():.3f}"]


def error(study):
    """Of "balanced", by data set."""
    original = [name for name in designs.DATA_SETS if name not in designs.ADDED]
    subsets = {name: [name] for name in designs.DATA_SETS} | {
        "the four tuned on": designs.TUNED_ON,
        "the first eight": original,
        "the six not tuned on": set(designs.DATA_SETS) - set(designs.TUNED_ON),
    }

    def cells(names):
        for n in SIZES:
            chosen = [setting for setting in settings(n) if setting.name in names]
            yield from typical_and_worst(error_ratios(study, balanced, chosen))

    header = ["data", *(f"n = {n:,}: {kind}" for n in SIZES for kind in ("typical", "worst"))]
    print_table(header, ([label, *cells(names)] for label, names in subsets.items()))


def coverage(study):
    """Of "balanced". A cell is short if its gap passes -0.05 by two Monte Carlo errors."""
    kinds = {  # the median's first draws led to a change in its interval
        "mean and shares": (balanced, MAIN, ""),
        "median": (balanced_median, MEDIAN, ", again"),
        "means in five groups": (balanced_groups, FIFTHS, ""),
    }
    rows, short = [], []
    for kind, (analyse, names, series) in kinds.items():
        for n in SIZES:
            cells = coverages(study, analyse, settings(n, series), names)
            mean, worst = cells["own"].mean(), cells.loc[cells["gap"].idxmin()]
            short.append(cells[cells["gap"] + 2 * cells["error"] < -0.05])
            rows.append(
                [
                    kind,
                    f"{n:,}",
                    flagged(f"{mean:.3f}", 0.94 <= round(mean, 3) <= 0.965),
                    f"{cells['complete'].mean():.3f}",
                    f"{cells['own'].min():.2f}",
                    f"{worst['gap']:.3f} ({worst['error']:.3f})",
                    flagged(f"{len(short[-1])} of {len(cells)}", short[-1].empty),
                ]
            )
    header = ["quantity", "n", "covers", "complete sample", "lowest", "worst gap", "short cells"]
    print_table(header, rows)
    print("\n", pd.concat(short).round(3).to_string())


def entrants(study):
    header = ["n", "estimator", "runs", "typical", "worst", "covers"]
    everyone = (balanced, full, aipw, mice, doubleml)
    print_table(header, (contest_row(study, analyse, n) for n in SIZES for analyse in everyone))


# Simulated designs for a mean.


def balanced_mean(trial):
    return reported(["mean"], fit(trial, estimator="balanced").mean)


def with_product(trial):
    return reported(["mean"], fit(trial, "x1:x2:x3", estimator="balanced").mean)


def full_mean(trial):
    return reported(["mean"], fit(trial).mean)


def simulated_row(study, label, analyse):
    design, n, truth = designs.SIMULATED[label]
    own, best, default = (
        study.replicate(label, lambda rng: design(rng, n), each, runs)
        for each, runs in ((analyse, 500), (oracle, 500), (full_mean, 100))
    )
    errors = squared_errors(own, "mean", truth)
    root = np.sqrt(errors.mean())
    return [
        label + (", product named" if analyse is with_product else ""),
        f"{root:.3f} ({errors.sem() / root / 2:.3f})",
        ratio_cell(*log_error_ratio(errors, squared_errors(best, "mean", truth))),
        f"{covered(own, 'mean', truth).mean():.3f}",
        f"{own['mean unmatched'].mean():.2f}",
        f"{covered(default, 'mean', truth).mean():.2f}",
        f"{default['mean warned'].mean():.2f}",
    ]


def simulated(study):
    cases = [(label, balanced_mean) for label in designs.SIMULATED]
    cases.append(("three-way term", with_product))
    header = ["design", "error", "over the oracle's", "covers", "warns of overlap"]
    print_table(
        [*header, "full covers", "full warns"], (simulated_row(study, *case) for case in cases)
    )


# Standard errors.


def over_jackknife(trial):
    """Each row is left out in turn, and the model, the basis and the weights are found again."""

    def result(frame):
        res = fit(replace(trial, frame=frame), estimator="balanced")
        return marreg.stack(res.mean(), res.cdf(trial.cuts))

    frame = trial.frame
    left_out = np.array([result(frame.drop(row)).estimate for row in frame.index])
    return entries(MAIN, result(frame).std_err / (np.sqrt(len(frame) - 1) * left_out.std(axis=0)))


def jackknife(study):
    """One sample of 500 from every other data set, with the two mechanisms by turns."""
    chosen = [settings(500)[4 * k + k % 2] for k in range(len(designs.DATA_SETS) // 2)]
    ratios = {setting.name: setting.runs(study, over_jackknife, 1).mean() for setting in chosen}
    rows = (
        [name, *(flagged(f"{r:.2f}", 0.9 <= round(r, 2) <= 1.1) for r in row.dropna())]
        for name, row in ratios.items()
    )
    print_table(["data", *MAIN], rows)


if __name__ == "__main__":
    PairedStudy(__doc__, seed=2718).main(error, coverage, entrants, simulated, jackknife)
