"""The many coefficients of one term of a regression, which reports fold or leave out."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from marreg._typing import Ints
from marreg.inference.influence import Estimate
from marreg.inputs.requests.regression_formula import are_fixed_effects, term_of
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import Transformed


def fixed_effect_terms(labelled: LabelledQuantity) -> list[str | None]:
    """The term and group of each component that is a fixed effect; None for the others."""
    kinds = list(dict.fromkeys(kind for kind, _ in labelled.labels if labelled.regressions))
    fixed = {kind for kind, flag in zip(kinds, are_fixed_effects(kinds), strict=True) if flag}
    return [
        term_of(kind) + (rows and f"[{rows}]") if kind in fixed else None
        for kind, rows in labelled.labels
    ]


def other_than_fixed_effects(labelled: LabelledQuantity) -> Ints:
    """The positions of the components that are not fixed effects, or of all if none is left.

    Beside fixed effects, the intercept is only the effect of their reference level.
    """
    terms = fixed_effect_terms(labelled)
    pairs, beside = zip(terms, labelled.labels, strict=True), "Intercept" if any(terms) else None
    kept = np.flatnonzero([term is None and kind != beside for term, (kind, _) in pairs])
    return kept if len(kept) else np.arange(len(labelled.labels))


def without_fixed_effects(labelled: LabelledQuantity) -> LabelledQuantity:
    kept = other_than_fixed_effects(labelled)
    if len(kept) == len(labelled.labels):
        return labelled
    return replace(
        labelled,
        quantity=Transformed(labelled.quantity, partial(_selected, kept)),
        labels=[labelled.labels[k] for k in kept],
        ratios=None if labelled.ratios is None else labelled.ratios[kept],
    )


def _selected(kept: Ints, estimate: Estimate) -> Estimate:
    choice = sparse.identity(len(estimate.value), format="csr")[kept]
    return estimate.mapped(estimate.value[kept], choice)
