"""One estimator's distribution of the response at a visit, for quantiles and Gini coefficients."""

from collections.abc import Callable, Sequence

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.distribution.atoms import Atoms
from marreg.double_sum.distribution.discrete_mixture import DiscreteMixture
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.summands import AtMost
from marreg.fitting.laws.discrete_laws import TwoValuedLaw
from marreg.inference.influence import Estimate, blocks
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.estimating.layers import Layer

_CELLS = 2**14  # of the grid that holds each group's imputed mass
_MOST_CELLS = 2**22  # in all groups
_MOST_ATOMS = 2**21  # of a layer, unless that leaves a row fewer than
_FEWEST_NODES = 64
_ROUNDING = 1e-15


def mixture_of(
    cohort: Cohort, shares: Floats, layers: Sequence[Layer], mean_of: Callable[[AtMost], Estimate]
) -> Mixture:
    """The observed responses have these `shares`. The imputed ones are binned on a fine grid."""
    seen = Atoms(cohort.responses, shares, cohort.respondents.groups)
    if isinstance(law := cohort.fit.law, TwoValuedLaw):

        def cdf(points: Floats) -> Floats:
            return mean_of(AtMost(points, cohort.rows.groups)).value.reshape(points.shape)

        knots = [np.array(law.values)] * cohort.n_groups
        return DiscreteMixture(cohort.sorted_pairs, seen, knots, cdf)
    if not layers:
        return Mixture(cohort.sorted_pairs, None, seen)
    imputed = _binned(cohort, layers)
    groups = None
    if seen.groups is not None and imputed.groups is not None:
        groups = np.append(seen.groups, imputed.groups)
    atoms = Atoms(
        np.append(seen.values, imputed.values), np.append(shares, imputed.weights), groups
    )
    return Mixture(cohort.sorted_pairs, None, atoms)


def _binned(cohort: Cohort, layers: Sequence[Layer]) -> Atoms:
    fit, count = cohort.fit, cohort.n_groups
    deviations = [layer.forecast.deviation.values for layer in layers]
    ends = [
        layer.forecast.mean.values[:, None]
        + np.outer(sd, fit.error_law(layer.stage, None).nodes[[0, -1]])
        for layer, sd in zip(layers, deviations, strict=True)
    ]
    cells = min(_CELLS, _MOST_CELLS // count)
    lowest, highest = min(each.min() for each in ends), max(each.max() for each in ends)
    step, masses = (highest - lowest) / (cells - 1), np.zeros(count * cells)
    for layer, sd in zip(layers, deviations, strict=True):
        groups = cohort.groups_of(layer.rows)
        # Rows whose forecasts fall in one cell are taken together.
        places = np.rint((layer.forecast.mean.values - lowest) / step) + 1j * np.rint(sd / step)
        keys, first, merged = np.unique(
            places + (0 if groups is None else cells * groups), True, True
        )
        shares, means = np.bincount(merged, layer.shares), places.real[first]
        nodes = max(_FEWEST_NODES, 2 ** int(np.log2(_MOST_ATOMS / len(keys))))
        law = fit.error_law(layer.stage, nodes)
        for block in blocks(len(keys), len(law.nodes)):
            spread = np.outer(sd[first[block]] / step, law.nodes)
            at = np.rint(means[block, None] + spread).clip(0, cells - 1)
            at += (keys.real - means)[block, None]
            weights = np.outer(shares[block], law.masses)
            masses += np.bincount(at.astype(np.intp).ravel(), weights.ravel(), len(masses))
    kept = np.flatnonzero(np.abs(masses) > _ROUNDING)
    return Atoms(lowest + step * (kept % cells), masses[kept], kept // cells)
