"""Whether results come from one analysis, and what each has to say about it."""

from collections.abc import Sequence
from typing import TypeAlias

from marreg._messages import listed
from marreg._notes import Note
from marreg.functional import FunctionalResults
from marreg.quantities.cautions import caution
from marreg.quantities.fitted_model import FittedModel
from marreg.report.regression_summary import THETA_METHODS, model_facts
from marreg.results import MARRegressionResults

Poolable: TypeAlias = MARRegressionResults | FunctionalResults


def require_one_analysis(results: Sequence[Poolable]) -> None:
    for position, each in enumerate(results):
        if not isinstance(each, Poolable):
            raise TypeError(
                "pool() takes what fit() returns, or functionals such as res.mean(); "
                f"results[{position}] is of type {type(each).__name__}."
            )
    if len(results) < 2:
        raise ValueError(f"pool() needs results from two or more copies; got {len(results)}.")
    if len({isinstance(each, FunctionalResults) for each in results}) > 1:
        raise TypeError("These results mix fits and functionals. Pool each kind by itself.")
    first, described = results[0], analysis_facts(results[0])
    for position, each in enumerate(results):
        pair = f"results[0] and results[{position}]"
        if each._names != first._names:
            odd = sorted(set(each._names) ^ set(first._names))
            detail = f"only one has {listed(odd)}" if odd else "the order differs"
            raise ValueError(
                f"{pair} estimate different things: {detail}. Run the same analysis on every "
                "copy, with the same levels and groups."
            )
        own = analysis_facts(each)
        for fact in described | own:
            if described.get(fact) != own.get(fact):
                raise ValueError(
                    f"{pair} differ in {fact}: {described.get(fact)} and {own.get(fact)}. Run the "
                    "same analysis on the same rows of every copy; where= can select rows by an "
                    "imputed covariate."
                )


def analysis_facts(result: Poolable) -> dict[str, str]:
    """What must be the same in every copy. Whether a fit took its one step need not be."""
    models = _models_of(result)
    found: dict[str, dict[str, None]] = {}
    for model in models:
        asked = {"Theta": THETA_METHODS[model.fit.method.theta_method]}
        for fact, value in (dict(model_facts(model)) | asked).items():
            found.setdefault(fact, {})[value] = None
    facts = {fact: "; ".join(values) for fact, values in found.items()}
    if isinstance(result, FunctionalResults) and result.estimator:
        facts["Estimator"] = result.estimator
    return facts | {"No. Observations": f"{result.nobs:,}"}


def _models_of(result: Poolable) -> list[FittedModel]:
    if isinstance(result, MARRegressionResults):
        return [result._fitted]
    return result._labelled.fitted_models


def notes_of(result: Poolable) -> list[Note]:
    notes = [note for model in _models_of(result) for note in model.notes]
    if isinstance(result, FunctionalResults):
        doubt = caution(result._labelled)
        notes = [*filter(None, [doubt]), *notes, *result._labelled.notes, *result._estimate.notes]
    return notes
