"""What a saved fit holds (see docs/reference/file-format.md). `zip_file` reads and writes it.

The keys below are the format. They stay as they are when classes and fields are renamed; a change
of meaning needs a new version and a migration.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from marreg import exceptions
from marreg._notes import Note, StepFallback, warn_of
from marreg.fitting.fit import Fit
from marreg.fitting.theta import Theta
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.specification.family_argument import family_to_save, saved_family
from marreg.inputs.specification.fit_setup import FitOptions
from marreg.inputs.specification.model_spec import Arguments
from marreg.storage.earlier_readings import misreading, restore_alpha
from marreg.storage.values import Encoder, decode
from marreg.storage.zip_file import File, name_of, read_zip, write_zip

VERSION = 3
_ARGUMENTS = (
    *("endog", "exog", "data", "func", "jac", "start_params", "param_names", "bounds"),
    *("observed", "missing", "propensity", "sample_weights", "subset", "offset", "exposure"),
)
_OPTIONS = (
    "theta_method",
    "cov_type",
    "cov_kwds",
    "variance",
    "start_params",
    "estimator",
    "check",
    "variance_variables",
)
_NOTE_KINDS = {"note": Note, "step_fallback": StepFallback}
_OWN_ATTRIBUTES = ("_spec", "_names", "formula", "endog", "exog", "observed")


def save_results(file: File, model: Any, options: FitOptions, fit: Fit) -> None:
    theta, is_subclass = fit.theta, type(model).__module__ != "marreg.model"
    kinds = {cls: kind for kind, cls in _NOTE_KINDS.items()}
    contents = {
        "arguments": {key: getattr(model._spec.arguments, key) for key in _ARGUMENTS},
        "family": family_to_save(model._spec.arguments.family),
        "variables": dict(model._spec.variables),
        "subclass": type(model) if is_subclass else None,
        "attributes": {
            key: value for key, value in vars(model).items() if key not in _OWN_ATTRIBUTES
        },
        "options": {key: getattr(options, key) for key in _OPTIONS},
        "fit": {
            "params": theta.params,
            "fittedvalues": fit.fitted,
            "basis": theta.to_params,
            "influence": theta.influence[:],  # a WideMatrix as an array
            "corrected_influence": theta.corrected[:],
            "model_covariance": theta.model_cov,
            "residual_inflation": theta.inflation,
            "converged": bool(theta.converged),
            "stepped": bool(theta.improved),
            "notes": [
                [note.text, note.category and note.category.__name__, kinds.get(type(note), "note")]
                for note in theta.notes
            ],
        },
    }
    write_parts(file, contents)


def write_parts(file: File, contents: dict[str, Any]) -> None:
    encode = Encoder()
    write_zip(file, VERSION, {key: encode(part) for key, part in contents.items()}, encode.arrays)


def load_results(
    file: File, model_class: type, over_visits: Callable[[Callable[[str], Any], str], Any]
) -> Any:
    """The saved results.

    `over_visits` builds a fit over visits from a reader of the parts and the file's name.
    """
    manifest, arrays = read_zip(file, VERSION)
    path = name_of(file)

    def part(key: str) -> Any:
        try:
            return decode(manifest[key], arrays)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"{path} needs code that is not available here: {error}.") from error

    if "long_arguments" in manifest:
        return over_visits(part, path)
    model: Any = object.__new__(part("subclass") or model_class)
    vars(model).update(part("attributes"))
    family = saved_family(part("family")) if "family" in manifest else None
    model._specify(Arguments(**part("arguments"), family=family), Scope(part("variables")))
    saved = part("fit")
    if manifest["version"] < 3:
        if (doubt := misreading(model._spec, len(saved["fittedvalues"]))) is not None:
            warn_of([doubt])
            return model._results(FitOptions(**part("options")))
        restore_alpha(model._spec, saved["params"], saved["fittedvalues"])
    if manifest["version"] == 1:  # whose notes had no kind
        for note in saved["notes"]:
            note.append("step_fallback" if "one-step" in note[0] else "note")
    theta = Theta(
        params=saved["params"],
        to_params=saved["basis"],
        influence=saved["influence"],
        corrected=saved["corrected_influence"],
        model_cov=saved["model_covariance"],
        inflation=saved["residual_inflation"],
        converged=saved["converged"],
        improved=saved["stepped"],
        notes=tuple(
            _NOTE_KINDS[kind](text, name and getattr(exceptions, name))
            for text, name, kind in saved["notes"]
        ),
    )
    results = model._results(FitOptions(**part("options")), theta)
    require_same_fit(results._fitted.fit.fitted, saved["fittedvalues"], path)
    return results


def require_same_fit(fitted: np.ndarray, saved: np.ndarray, path: str) -> None:
    # Under separation, the mean of a row without a response can be infinite.
    fitted, saved = (np.where(np.isinf(means), 0.0, means) for means in (fitted, saved))
    tolerance = 1e-6 * (np.ptp(saved) + np.abs(saved).max())  # float32 arithmetic passes
    if fitted.shape != saved.shape or not np.all(np.abs(fitted - saved) <= tolerance):
        raise ValueError(
            f"The model in {path} no longer gives the fitted values that were saved: a function "
            "that it imports has changed. Restore that function, or fit the model again."
        )
