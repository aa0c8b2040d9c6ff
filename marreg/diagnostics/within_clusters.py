"""Whether who responds depends on the other responses in a cluster, as dropout over visits does."""

import numpy as np
from scipy import special

from marreg._notes import Note
from marreg._wide_matrix import select_rows
from marreg.exceptions import ModelWarning
from marreg.fitting.fit import Fit
from marreg.inference.checks.verdicts import FAILING_LEVEL, MATERIAL_EFFECT, examined

_FEWEST_CLUSTERS = 10
_MOST_COLUMNS = 100  # of the gradient; beyond them, the fitted value stands for it
_DROPOUT = Note(
    "Caution: whether a response is missing depends on the other responses in its cluster, which "
    "this model ignores, so its estimates may be biased. If the clusters are subjects who are "
    "seen at several visits, use MARLongitudinalRegression, which allows for dropout (attrition) "
    "by imputing from the earlier visits.",
    ModelWarning,
)


def dropout_notes(fit: Fit) -> list[Note]:
    """A clustered test of the partial correlation between responding and the others' residuals."""
    sample, design = fit.sample, fit.sample.design
    if fit.method.cov_type != "cluster" or sample.observed.all() or fit.is_perfect:
        return []
    ways = [way.clusters for way in getattr(design, "ways", [design])]
    return [_DROPOUT] if any(_depends(fit, clusters) for clusters in ways) else []


def _depends(fit: Fit, clusters: np.ndarray) -> bool:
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
