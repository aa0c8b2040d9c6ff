"""Signs that the clusters are subjects who drop out over visits."""

import numpy as np
from scipy import special

from marreg._typing import Bools, Ints
from marreg._wide_matrix import select_rows
from marreg.fitting.fit import Fit
from marreg.inference.checks.verdicts import FAILING_LEVEL, MATERIAL_EFFECT, examined

_FEWEST_CLUSTERS = 10
_MOST_COLUMNS = 100  # of the gradient; beyond them, the fitted value stands for it


def depends_on_other_responses(fit: Fit, clusters: Ints) -> bool:
    """A clustered test of the partial correlation between responding and the others' residuals."""
    observed, residuals = fit.sample.observed, np.zeros(fit.nobs)
    residuals[observed] = fit.residuals
    others = np.bincount(clusters, observed)[clusters] - observed
    rows = np.flatnonzero((others > 0) & np.isfinite(fit.fitted))
    rows = rows[examined(len(rows))]
    if len(np.unique(clusters[rows[~observed[rows]]])) < _FEWEST_CLUSTERS:
        return False
    means = (np.bincount(clusters, residuals)[clusters[rows]] - residuals[rows]) / others[rows]
    is_narrow = fit.gradient.shape[1] <= _MOST_COLUMNS
    columns = np.asarray(select_rows(fit.gradient, rows)) if is_narrow else fit.fitted[rows, None]
    columns = np.nan_to_num(columns - columns.mean(axis=0))
    columns /= np.where(columns.any(axis=0), np.abs(columns).max(axis=0), 1.0)
    both = np.column_stack([observed[rows], means])
    both -= both.mean(axis=0)
    both -= columns @ np.linalg.lstsq(columns, both, rcond=None)[0]
    sums = np.bincount(np.unique(clusters[rows], return_inverse=True)[1], both.prod(axis=1))
    critical = -special.stdtrit(len(sums) - 1, FAILING_LEVEL / 2)
    material = MATERIAL_EFFECT * np.linalg.norm(both, axis=0).prod()
    return bool(abs(sums.sum()) > max(critical * np.linalg.norm(sums), material))


def is_monotone(observed: Bools, clusters: Ints, visits: Ints) -> bool:
    """Whether most clusters with some responses missing are seen up to a visit, and never after.

    The visits are put in order of their response rates. If a cluster's rows were alike, k responses
    among n rows would come first with the chance 1 / C(n, k). The clusters in which they do must
    be too many for that chance, with Bonferroni's correction for all the orders of the visits.
    """
    rates = np.bincount(visits, observed) / np.bincount(visits)
    times = np.argsort(np.argsort(-rates, kind="stable"))[visits]
    sizes, seen = np.bincount(clusters), np.bincount(clusters, observed)
    is_mixed = (seen > 0) & (seen < sizes)
    if (count := int(is_mixed.sum())) < _FEWEST_CLUSTERS:
        return False
    last_seen = np.full(len(sizes), -1)
    np.maximum.at(last_seen, clusters[observed], times[observed])
    gaps = np.bincount(clusters, ~observed & (times < last_seen[clusters]))
    monotone = int(np.sum(is_mixed & (gaps == 0)))
    chance = np.mean(1 / special.comb(sizes[is_mixed], seen[is_mixed]))
    pvalue = special.bdtrc(monotone - 1, count, chance)
    return bool(2 * monotone > count and pvalue <= FAILING_LEVEL / special.factorial(len(rates)))


def residuals_are_correlated(fit: Fit, clusters: Ints) -> bool:
    """A one-sided test of the intraclass correlation, from each cluster's sum of cross-products."""
    own, residuals = clusters[fit.sample.observed], fit.residuals - fit.residuals.mean()
    products = np.bincount(own, residuals) ** 2 - np.bincount(own, residuals**2)
    sizes = np.bincount(own)
    material = MATERIAL_EFFECT * residuals.var() * (sizes @ (sizes - 1))
    critical = -special.ndtri(FAILING_LEVEL) * np.linalg.norm(products)
    return bool(products.sum() > max(critical, material))
