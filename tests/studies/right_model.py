"""What the estimators that distrust the regression lose where it is right.

Run as ``python -m tests.studies.right_model``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from marreg.simulation import PaperDesign
from tests.studies.common import Study, print_table
from tests.studies.replicates import log_error_ratio, ratio_cell

ROWS, RUNS, TAIL = 500, 200, 0.8
ESTIMATORS = ("full", "balanced", "aipw", "adaptive")


@dataclass(frozen=True)
class CorrectCase:
    name: str
    design: PaperDesign

    @cached_property
    def means(self):
        """The mean function at the midpoints of a fine grid of covariates."""
        grid = (np.arange(1000) + 0.5) / 500 - 1
        slopes = self.design.params
        return (slopes["x"] * grid[:, None] + slopes.get("u", 0.0) * grid).ravel()

    @cached_property
    def threshold(self):
        draws = self.design.errors.rvs(len(self.means), random_state=0)
        return round(float(np.quantile(self.means + draws - self.design.errors.mean(), TAIL)), 2)

    @property
    def truth(self):
        law = self.design.errors
        return {"mean": 0.0, "tail": law.cdf(self.threshold - self.means + law.mean()).mean()}

    def analyse(self, data):
        """The share above the threshold has the same error as the share below it."""
        res = self.design.model(data).fit()
        quantities = {"mean": res.mean(), "tail": res.cdf(self.threshold)}
        return {name: each.comparison().loc[list(ESTIMATORS)] for name, each in quantities.items()}


CORRECT = [
    CorrectCase("linear, normal", PaperDesign("linear", ROWS, stats.norm())),
    CorrectCase("linear, lognormal", PaperDesign("linear", ROWS, stats.lognorm(1))),
    CorrectCase("intercept, normal", PaperDesign("intercept", ROWS, stats.norm())),
    CorrectCase("intercept, lognormal", PaperDesign("intercept", ROWS, stats.lognorm(1))),
]


def rows(study, case):
    results = study.run(case.design.generate, case.analyse, case.truth, RUNS)
    coverages = results.summary_frame()["coverage"]
    for name, truth in case.truth.items():
        squares = (results.estimates[name] - truth) ** 2
        ratios = (log_error_ratio(squares[other], squares["full"]) for other in ESTIMATORS[1:])
        yield [
            f"{case.name}: {name}",
            *(ratio_cell(*ratio) for ratio in ratios),
            *(f"{coverages[name][each]:.3f}" for each in ESTIMATORS),
        ]


def right_model(study):
    header = [f"{each} / full" for each in ESTIMATORS[1:]] + [f"{e} covers" for e in ESTIMATORS]
    print_table(["design", *header], (row for case in CORRECT for row in rows(study, case)))


if __name__ == "__main__":
    Study(__doc__, seed=1912).main(right_model)
