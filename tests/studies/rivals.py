"""Other packages' answers to a missing response, with nothing tuned to the data."""

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.imputation.mice import MICEData

IMPUTATIONS = 10
# LightGBM's defaults overfit a few hundred rows, which would flatter marreg.
TREES = {"n_estimators": 50, "learning_rate": 0.1, "num_leaves": 8, "verbose": -1, "n_jobs": 1}


def seed_global_generator(y):
    """Both packages draw from NumPy's global generator."""
    np.random.seed(np.packbits(np.isnan(y[:256])))


def matched_means(x, y, h):
    """Predictive mean matching and Rubin's rules: the mean of each column of h(y), and its limits.

    Only one column has gaps, so the chain needs no burn-in.
    """
    seed_global_generator(y)
    chain = MICEData(pd.DataFrame(x).add_prefix("x").assign(y=y))
    values = np.array([h(chain.next_sample()["y"].to_numpy()) for _ in range(IMPUTATIONS)])
    means, within = values.mean(axis=1), values.var(axis=1, ddof=1).mean(axis=0) / len(y)
    between = (1 + 1 / IMPUTATIONS) * means.var(axis=0, ddof=1)
    df = (IMPUTATIONS - 1) * (1 + within / between) ** 2
    return means.mean(axis=0), *stats.t.interval(0.95, df, means.mean(0), np.sqrt(within + between))


def boosted_means(x, values, seen):
    """DoubleML's mean of each column of `values`, had all rows been `seen`, with five folds.

    The columns share their folds and their propensities.
    """
    from doubleml import DoubleMLAPO, DoubleMLData
    from lightgbm import LGBMClassifier, LGBMRegressor

    fits = []
    for column in np.where(seen[:, None], values, 0.0).T:
        data = DoubleMLData.from_arrays(x, column, seen.astype(int))
        learner = LGBMClassifier if data.binary_outcome else LGBMRegressor
        fit = DoubleMLAPO(data, learner(**TREES), LGBMClassifier(**TREES), treatment_level=1)
        known = {"ml_g_d_lvl0": np.full((len(x), 1), 0.5)}  # no part of this mean's score
        if fits:
            fit.set_sample_splitting(fits[0].smpls)
            known["ml_m"] = fits[0].predictions["ml_m"][:, :, 0]
        fits.append(fit.fit(external_predictions={"d": known}))
    return [fit.framework for fit in fits]


def limits(frameworks):
    """DoubleML's estimates, lower limits and upper limits."""
    return np.array([[each.thetas[0], *each.confint().iloc[0]] for each in frameworks]).T
