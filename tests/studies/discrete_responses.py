"""Coverage and warnings with a family: python -m tests.studies.discrete_responses"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import marreg
from tests.studies.common import Study, coverage_cell, print_table

# Each law's family, and the variance of the gamma factor on a count's mean.
LAWS = {"logit": ("binomial", 0), "Poisson": ("poisson", 0), "overdispersed": ("poisson", 0.5)}
COLUMNS = ["slope", "effect", "P(Y = 0)", "P(Y = 0), balanced"]


def mean_of(law, x, d):
    return expit(x + 0.6 * d - 1) if law == "logit" else np.exp(0.3 + x + 0.6 * d)


def generate(law, rows, rng):
    x, extra = rng.uniform(-1, 1, rows), LAWS[law][1]
    d = (rng.random(rows) < expit(x)).astype(int)
    mean = mean_of(law, x, d) * (rng.gamma(1 / extra, extra, rows) if extra else 1)
    y = rng.random(rows) < mean if law == "logit" else rng.poisson(mean)
    return pd.DataFrame({"x": x, "d": d, "y": np.where(rng.random(rows) < expit(1 - x), y, np.nan)})


def truth(law):
    x, extra = (np.arange(20_000) + 0.5) / 10_000 - 1, LAWS[law][1]
    means = np.array([mean_of(law, x, d) for d in (0, 1)])
    none = 1 - means if law == "logit" else np.exp(-means)
    none = (1 + extra * means) ** (-1 / extra) if extra else none
    share = np.mean(none[0] * expit(-x) + none[1] * expit(x))
    return np.array([1.0, np.mean(means[1] - means[0]), share, share])


def warned(call):
    """The result, and whether it raised a ModelWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), any(each.category is marreg.ModelWarning for each in caught)


def outcomes(law, data, values):
    """Whether each interval covers, and whether the fit and the imputed share are warned of."""
    model = marreg.MARNonlinearRegression("y ~ x + d", data=data, family=LAWS[law][0])
    res, of_fit = warned(model.fit)
    effect, _ = warned(lambda: res.mean(at={"d": [0, 1]}).contrast())
    share, of_share = warned(lambda: res.functional("y == 0"))
    balanced, _ = warned(lambda: res.functional("y == 0", estimator="balanced"))
    limits = [res.conf_int().loc[["x"]], *(f.conf_int() for f in (effect, share, balanced))]
    lower, upper = np.vstack(limits).T
    return [*((lower <= values) & (values <= upper)), of_fit, of_share]


def families(study):
    rng, rows = np.random.default_rng(study.options.seed), []
    reps = round(1000 * study.options.scale)
    for law in LAWS:
        values = truth(law)
        for size in (200, 1000):
            runs = [outcomes(law, generate(law, size, rng), values) for _ in range(reps)]
            study.runs += reps
            shares = np.mean(runs, axis=0)
            rates = (f"{share:.3f}" for share in shares[4:])
            rows.append([law, size, *map(coverage_cell, shares[:4]), *rates])
    print_table(["law", "n", *COLUMNS, "fit warns", "P(Y = 0) warns"], rows)


if __name__ == "__main__":
    Study(__doc__, seed=2027).main(families)
