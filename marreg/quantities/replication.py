"""Estimates again under each set of a survey's replicate weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from marreg._parallel import for_each
from marreg._typing import Floats
from marreg.fitting.fit import Fit
from marreg.fitting.replicate_fits import linearised_note
from marreg.inference.influence import Estimate
from marreg.inference.replicate_design import ReplicateWeights


def with_replicates(
    estimates: list[Estimate], fit: Fit, compute: Callable[[Fit], list[Estimate]]
) -> list[Estimate]:
    """The estimates with their replicates, if the design has replicate weights.

    `compute` gives the same estimates from another fit.
    """
    design = fit.sample.design
    if not isinstance(design, ReplicateWeights):
        return estimates
    if all(each.replicates is not None or np.isnan(each.value).all() for each in estimates):
        return [_completed(each, [], design) for each in estimates]
    outcomes = for_each(partial(_values, fit, compute), len(design), None, "replicates")
    return [
        _completed(each, [o.value[k] if o.value else o.failure or "" for o in outcomes], design)
        for k, each in enumerate(estimates)
    ]


def _values(
    fit: Fit, compute: Callable[[Fit], list[Estimate]], replicate: int
) -> list[Floats | str]:
    """Each estimate's values under one set of replicate weights, or why it has none."""
    return [
        " ".join(note.text for note in each.notes) if np.isnan(each.value).all() else each.value
        for each in compute(fit.replicate(replicate))
    ]


def _completed(estimate: Estimate, found: list[Floats | str], design: ReplicateWeights) -> Estimate:
    """The estimate with all its replicates, with a linear approximation for any that failed.

    Leaving those out would leave out the ones that move the estimate most.
    """
    if estimate.replicates is not None:
        return estimate
    changes = np.zeros((len(design), len(estimate.value)))
    available, failures = ~np.isnan(estimate.value), []
    for row, values in zip(changes, found, strict=False):
        row[available] = np.nan if isinstance(values, str) else (values - estimate.value)[available]
        if not np.isfinite(row).all():
            failures.append(values if isinstance(values, str) else "a quantity is not defined.")
    if not failures:
        return replace(estimate, replicates=changes)
    changes = np.where(np.isfinite(changes), changes, design.linearised(estimate))
    notes = (*estimate.notes, linearised_note(failures, len(design)))
    return replace(estimate, replicates=changes, notes=notes)
