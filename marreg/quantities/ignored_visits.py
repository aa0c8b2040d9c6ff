"""The plain model's warnings that its clusters may be subjects who drop out over visits."""

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg._typing import Ints
from marreg.diagnostics.within_clusters import (
    depends_on_other_responses,
    is_monotone,
    residuals_are_correlated,
)
from marreg.exceptions import ModelWarning
from marreg.fitting.fit import Fit
from marreg.inputs.data.table import Table

# The share of all pairs of a subject and a visit that have a row, if missed visits are empty
# responses. Households and schools differ in size too much to fill such a grid.
_LEAST_FILLED = 0.8
_REMEDY = (
    "If the clusters are subjects who are seen at several visits, use MARLongitudinalRegression, "
    "which allows for dropout (attrition) by imputing from the earlier visits."
)
_DEPENDS = Note(
    "Caution: whether a response is missing depends on the other responses in its cluster, which "
    f"this model ignores, so its estimates may be biased. {_REMEDY}",
    ModelWarning,
)


def dropout_notes(fit: Fit, table: Table) -> list[Note]:
    """Warn if responding depends on the cluster's other responses, or has dropout's pattern.

    The pattern counts too, since a trial is often too small to show what its dropout depends on.
    """
    observed, design = fit.sample.observed, fit.sample.design
    if fit.method.cov_type != "cluster" or observed.all() or fit.is_perfect:
        return []
    for way in getattr(design, "ways", [design]):
        if depends_on_other_responses(fit, way.clusters):
            return [_DEPENDS]
        for name, visits in _possible_visits(table, way.clusters):
            if is_monotone(observed, way.clusters, visits):
                if residuals_are_correlated(fit, way.clusters):
                    return [_pattern_note(name)]
                break
    return []


def _pattern_note(name: Hashable) -> Note:
    return Note(
        f"Caution: the missing responses look like dropout along {name!r}, and the responses in a "
        "cluster are correlated. This model ignores the earlier responses, so its estimates are "
        f"biased if they bear on who leaves. {_REMEDY}",
        ModelWarning,
    )


def _possible_visits(table: Table, clusters: Ints) -> Iterator[tuple[Hashable, Ints]]:
    """Each column whose few values occur once in nearly every cluster, with its codes."""
    sizes = np.bincount(clusters)
    count = sizes.max()
    if not 1 < count < len(sizes) or len(clusters) < _LEAST_FILLED * count * len(sizes):
        return
    largest = table.take(np.flatnonzero(clusters == sizes.argmax()))
    for name in table.names:
        with suppress(TypeError, ValueError):  # the model need not be able to read every column
            if len(pd.unique(largest.raw(name))) < count:
                continue
            codes = pd.Index(pd.unique(largest.raw(name))).get_indexer(table.raw(name))
            if codes.min() >= 0 and np.bincount(clusters * count + codes).max() == 1:
                yield name, codes
