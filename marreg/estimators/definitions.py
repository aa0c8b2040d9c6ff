"""Each estimator as weights on observed and on imputed values of h."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from marreg._typing import Bools, Floats

FULLY_IMPUTED = ("full", "unweighted")
PROPENSITY_BASED = ("ipw", "hajek", "aipw")
NEED_RESPONSES = (*PROPENSITY_BASED, "complete_case")
ESTIMATORS = (*FULLY_IMPUTED, "partial", "partial_unweighted", *NEED_RESPONSES)


@dataclass(frozen=True)
class Scheme:
    """sum_i b_i [Z_i own h(Y_i) + Z_i odds_i h(Y_i + shift) + a_i chi_i] / sum_i b_i mass_i.

    b are the survey weights. An observed row stands for itself and, by its odds of nonresponse,
    for missing rows, whose responses a sensitivity analysis shifts. Rows have mass 1, unless the
    estimator is a ratio: then it is the weight on the row's observed value.
    """

    own: bool
    odds: Floats | None  # one for each observed row
    imputed: Floats | None  # a, one for each row
    row_kind: Literal["all", "missing", "augmented", "none"]  # equal kinds have equal a
    centred: bool = True
    is_ratio: bool = False


def scheme_of(estimator: str, observed: Bools, probability: Floats | None) -> Scheme:
    """`probability` is the propensity of the observed rows."""
    centred = not estimator.endswith("unweighted")
    if estimator in FULLY_IMPUTED:
        return Scheme(False, None, np.broadcast_to(1.0, len(observed)), "all", centred)
    if estimator == "complete_case":
        return Scheme(True, None, None, "none", is_ratio=True)
    imputed = (~observed).astype(np.float64)
    if estimator not in PROPENSITY_BASED:
        return Scheme(True, None, imputed if imputed.any() else None, "missing", centred)
    assert probability is not None
    odds = 1 / probability - 1
    if estimator == "aipw":
        imputed[observed] = -odds
        return Scheme(True, odds, imputed if imputed.any() else None, "augmented")
    return Scheme(True, odds, None, "none", is_ratio=estimator == "hajek")
