"""The arguments of assuming(): the reference arm, and each dropout's assumption."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from marreg._messages import check_choice, counted
from marreg._typing import Floats, Ints
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.by_where_at import read_condition, read_settings
from marreg.inputs.specification.fit_setup import curve_on
from marreg.inputs.specification.model_spec import Specification
from marreg.least_squares.curve import LinearCurve
from marreg.longitudinal.mmrm.reference_based import STRATEGIES, ReferenceBased
from marreg.longitudinal.mmrm.visit_fit import VisitFit


def read_assumption(
    assumption: Any, reference: Any, spec: Specification, fit: VisitFit
) -> ReferenceBased | None:
    """The reference-based assumption, or None for missing at random."""
    panel = fit.model.panel
    dropouts, strategies = np.flatnonzero(panel.stay < len(panel.visits)), np.zeros(len(panel), int)
    if isinstance(assumption, Mapping) and assumption:
        strategies[dropouts], description = _by_condition(assumption, spec, dropouts)
    else:
        check_choice("assumption", assumption, STRATEGIES)
        if assumption == "mar":
            return None
        strategies[dropouts], description = STRATEGIES.index(assumption), _words(assumption)
    design, label = _reference_design(reference, spec, fit)
    return ReferenceBased(strategies, design - panel.exog, f"{description}; reference {label}")


def _by_condition(
    conditions: Mapping[Any, Any], spec: Specification, dropouts: Ints
) -> tuple[Ints, str]:
    """Each subject's strategy, and a description of the conditions.

    These are read on the dropouts alone, since those who stay have no reason for leaving.
    """
    if len(dropouts) == 0:
        raise ValueError("Nobody dropped out, so no subject meets the conditions.")
    spec, scope, phrases = copy(spec), Scope.of_caller(), []
    spec.table = spec.table.take(dropouts)
    strategies = np.full(len(dropouts), -1)
    for number, (condition, strategy) in enumerate(conditions.items(), 1):
        if not (isinstance(condition, str) or callable(condition)):
            raise TypeError(
                "A dict of assumptions needs conditions as its keys, as in "
                '{"reason == \'adverse\'": "copy_reference"}.'
            )
        name = condition if isinstance(condition, str) else f"condition {number}"
        check_choice(f"The assumption for {name!r}", strategy, STRATEGIES)
        meets = read_condition(spec, condition, scope, spec.table)
        if not meets.any():
            raise ValueError(f"No subject who dropped out meets {name!r}. Widen it, or remove it.")
        if (twice := meets & (strategies >= 0)).any():
            raise ValueError(
                f"{name!r} and an earlier condition both hold for {spec.table.describe(twice)}. "
                "Give each subject one assumption, by conditions that exclude each other."
            )
        strategies[meets] = STRATEGIES.index(strategy)
        phrases.append(f"{_words(strategy)} where {name} ({counted(meets.sum(), 'dropout')})")
    if (strategies < 0).any():
        phrases.append("otherwise MAR")
    return strategies.clip(0), ", ".join(phrases)


def _reference_design(reference: Any, spec: Specification, fit: VisitFit) -> tuple[Floats, str]:
    if not (
        isinstance(reference, Mapping) and reference and all(map(np.isscalar, reference.values()))
    ):
        raise TypeError(
            'reference= must name the reference arm, with one value, as in {"arm": "placebo"}; '
            f"got {reference!r}."
        )
    try:
        (setting,) = read_settings(spec, reference, any_column=False)
    except ValueError as error:
        raise ValueError(str(error).replace("at=", "reference=")) from None
    curve = curve_on(setting.table, spec, spec.mean, fit)
    assert isinstance(curve, LinearCurve)
    if not (np.asarray(curve.design) == fit.model.panel.exog).all(axis=1).any():
        raise ValueError(f"No subject is {setting.label}, so that is no arm. Check reference=.")
    return np.asarray(curve.design), setting.label.removeprefix("at ")


def _words(strategy: str) -> str:
    return "MAR" if strategy == "mar" else strategy.replace("_", " ")
