"""Few labels and many predictions, against prediction-powered inference from ppi_py.

Run as ``python -m tests.studies.few_labels``. Gradient boosting learns the response from a third
of each data set. Samples are drawn from the rest, and a tenth of their rows is labelled.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import rankdata

import marreg
from tests.studies import contest_designs as designs
from tests.studies.common import flagged, print_table
from tests.studies.replicates import (
    PairedStudy,
    covered,
    entries,
    log_error_ratio,
    ratio_cell,
    squared_errors,
)

DATA_SETS = ("CPSSW8", "Computers", "BudgetFood", "diamonds")
ROWS, SHARE, LEVEL, RUNS = 3000, 0.1, 0.5, 300
NAMES = ["mean", "median", "intercept", "first slope", "second slope"]


@cache
def population(name):
    """The response y, its prediction, and the first two covariates a and b."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    data = designs.population(name).drop(columns="fifth").sample(frac=1, random_state=0)
    y, x = data.iloc[:, 0].to_numpy(float), pd.get_dummies(data.iloc[:, 1:]).to_numpy(float)
    third = len(y) // 3
    model = HistGradientBoostingRegressor(random_state=0).fit(x[:third], y[:third])
    columns = {"y": y, "prediction": model.predict(x), "a": x[:, 0], "b": x[:, 1]}
    return pd.DataFrame(columns)[third:]


def design_of(frame):
    return np.column_stack([np.ones(len(frame)), frame["a"], frame["b"]])


def truths(name):
    data = population(name)
    slopes = np.linalg.lstsq(design_of(data), data["y"], rcond=None)[0]
    return dict(zip(NAMES, [data["y"].mean(), data["y"].quantile(LEVEL), *slopes], strict=True))


def draw(name, is_selective, rng):
    """Selective labelling is four times as likely at the highest predictions as at the lowest."""
    frame = population(name).sample(ROWS, replace=True, random_state=rng, ignore_index=True)
    chances = np.ones(ROWS)
    if is_selective:
        prediction, b = rankdata(frame[["prediction", "b"]], axis=0).T / ROWS - 0.5
        chances = expit(2.8 * prediction + b)
    return frame.assign(y=frame["y"].where(rng.random(ROWS) < SHARE * chances / chances.mean()))


def balanced(frame):
    model = marreg.MARNonlinearRegression("y ~ prediction", frame, propensity="prediction + b")
    res = model.fit("ols", estimator="balanced", check=False)
    both = marreg.stack(res.mean(), res.quantile(LEVEL), res.regression("y ~ a + b"))
    return entries(NAMES, both.params, *np.asarray(both.conf_int()).T)


def prediction_powered(frame):
    """With ppi_py's defaults, which tune the weight of the predictions except for a quantile."""
    import ppi_py

    labelled, others = frame.dropna(), frame[frame["y"].isna()]
    y, own, other = (
        each.to_numpy() for each in (labelled.y, labelled.prediction, others.prediction)
    )
    arrays = design_of(labelled), y, own, design_of(others), other
    mean, slopes = (
        ppi_py.ppi_mean_pointestimate(y, own, other),
        ppi_py.ppi_ols_pointestimate(*arrays),
    )
    return (
        entries(NAMES[:1], mean, *ppi_py.ppi_mean_ci(y, own, other, alpha=0.05))
        | entries(NAMES[1:2], ppi_py.ppi_quantile_pointestimate(y, own, other, LEVEL))
        | entries(NAMES[2:], slopes, *ppi_py.ppi_ols_ci(*arrays, alpha=0.05))
    )


def runs_of(study, name, is_selective, analyse):
    return study.replicate(
        f"{name} {is_selective}", partial(draw, name, is_selective), analyse, RUNS
    )


def error(study):
    """marreg's root mean squared error over ppi_py's, with labels drawn at random."""

    def row(name):
        both = [runs_of(study, name, False, each) for each in (balanced, prediction_powered)]
        for quantity, truth in truths(name).items():
            ratio = log_error_ratio(*(squared_errors(runs, quantity, truth) for runs in both))
            yield flagged(ratio_cell(*ratio), round(np.exp(ratio[0]), 2) <= 1.03)

    print_table(["data", *NAMES], ([name, *row(name)] for name in DATA_SETS))


def coverage(study):
    """Over the data sets."""

    def row(is_selective, analyse):
        for quantity in NAMES:
            runs = {name: runs_of(study, name, is_selective, analyse) for name in DATA_SETS}
            hits = [covered(r, quantity, truths(name)[quantity]).mean() for name, r in runs.items()]
            has_interval = runs[DATA_SETS[0]][f"{quantity} lower"].notna().any()
            yield f"{np.mean(hits):.3f}" if has_interval else ""

    cases = {
        "at random, marreg": (False, balanced),
        "at random, ppi_py": (False, prediction_powered),
        "selective, marreg": (True, balanced),
    }
    print_table(["labels", *NAMES], ([label, *row(*case)] for label, case in cases.items()))


if __name__ == "__main__":
    PairedStudy(__doc__, seed=1414).main(error, coverage)
