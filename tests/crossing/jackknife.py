"""The jackknife of a whole analysis, from building the model to the last contrast."""

import numpy as np

from tests.crossing.analysis import Analysis
from tests.crossing.samples import PSUS, STRATA


def jackknife_std_errs(a):
    """By leaving out each PSU, as if they were drawn with replacement."""
    units, psu = a.fact("units"), a.data["psu_number"].to_numpy()
    estimates = []
    for left_out in range(PSUS):
        in_stratum = psu // 2 == left_out // 2
        factors = 1.0 + in_stratum if units == "strata" else np.full(len(psu), PSUS / (PSUS - 1))
        estimates.append(reweighted(a, factors * (psu != left_out)).figures()[:, 0])
    estimates = np.array(estimates)
    if units == "strata":
        pairs = estimates.reshape(STRATA, 2, -1)
        return np.sqrt(np.sum((pairs[:, 0] - pairs[:, 1]) ** 2, axis=0) / 4)
    by_psu = np.sqrt((PSUS - 1) * estimates.var(axis=0))
    return by_psu if units == "clusters" else by_psu * rows_over_psus(a)


def reweighted(a, factors):
    weights = a.weights * factors
    plain = a.combination.but(weights="unequal", cov="robust", check="off")
    return Analysis(plain, lambda sample: sample.with_columns(w=weights))


def rows_over_psus(a):
    """The ratio of the standard error for independent rows to that for PSUs, in this sample.

    Leaving out every row in turn would take twenty times as long, and without this ratio the
    sixteen PSUs would give too noisy a figure. The scale of the influence values cancels from it.
    """
    by_row, by_psu = (a.with_options(cov=cov).figures()[:, 1] for cov in ("robust", "cluster"))
    is_constant = (by_row == 0) & (by_psu == 0)
    return np.divide(by_row, by_psu, out=np.ones_like(by_row), where=~is_constant)
