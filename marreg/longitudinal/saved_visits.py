"""What a saved fit over visits holds. As in `storage.archive`, the keys below are the format."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marreg.inputs.formulas.scope import Scope
from marreg.longitudinal.fitted_visits import FittedVisits, VisitFitOptions
from marreg.longitudinal.mmrm.em import NormalFit
from marreg.longitudinal.mmrm.reference_based import ReferenceBased
from marreg.longitudinal.reading.long_data import LongArguments
from marreg.storage.archive import require_same_fit, write_parts
from marreg.storage.zip_file import File

_ARGUMENTS = (
    "formula",
    "data",
    "subject",
    "visit",
    "history",
    "missing",
    "sample_weights",
    "subset",
)
_OPTIONS = ("estimator", "cov_type", "cov_kwds", "check")
_ASSUMPTION = ("strategies", "differences", "description", "known")
_PARAMETERS = ("coefficients", "root", "converged")


def save_visits(file: File, fitted: FittedVisits) -> None:
    def part(source: Any, keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: getattr(source, key) for key in keys}

    contents = {
        "long_arguments": part(fitted.long.arguments, _ARGUMENTS),
        "variables": dict(fitted.long.spec.variables),
        "options": part(fitted.options, _OPTIONS),
        "fit": part(fitted.scores.model.parameters, _PARAMETERS),
        "assumption": fitted.assumption and part(fitted.assumption, _ASSUMPTION),
        "fittedvalues": _fitted_values(fitted),
    }
    write_parts(file, contents)


def load_visits(part: Callable[[str], Any], path: str, model_class: type) -> Any:
    model: Any = object.__new__(model_class)
    model._specify(LongArguments(**part("long_arguments")), Scope(part("variables")))
    assumption = part("assumption")
    results = model._results(
        VisitFitOptions(**part("options")),
        NormalFit(**part("fit")),
        assumption and ReferenceBased(**assumption),
    )
    require_same_fit(_fitted_values(results._fitted), part("fittedvalues"), path)
    return results


def _fitted_values(fitted: FittedVisits) -> np.ndarray:
    return fitted.models[-1].fit.fitted
