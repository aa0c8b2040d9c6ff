"""What separation means for a quantity that imputes the rows concerned."""

import numpy as np

from marreg._messages import counted, percentage
from marreg._notes import Note
from marreg.estimators.population import Population
from marreg.exceptions import InferenceWarning, OverlapWarning, UnavailableError

_UNMOVED = Note(
    "Because of separation, some missing responses are imputed as certain, and no delta on the "
    "link's scale moves them, so this analysis may understate the sensitivity to MNAR. Merge "
    "levels in which all responses are alike, or fit without family= to shift the mean itself.",
    InferenceWarning,
)


def unmoved_notes(population: Population) -> list[Note]:
    """A warning if separation makes some imputed responses certain, so that no delta moves them."""
    fit = population.fit
    if fit.separation is None or fit.method.family is None:
        return []
    is_certain = np.isin(population.pairs.fitted, (0, fit.method.family.highest))
    return [_UNMOVED] if np.any(is_certain & ~population.observed) else []


def undetermined_notes(population: Population) -> list[Note]:
    """A warning if separation leaves the means of some rows undetermined.

    Raises UnavailableError for a count whose mean runs off to infinity.
    """
    fit, rows, setting = population.fit, population.rows, population.counterfactual
    if fit.separation is None:
        return []
    curve, params = fit.sample.curve if setting is None else setting.curve, fit.theta.params
    undetermined = rows.subset.of(fit.separation.undetermined(curve, params))
    means = rows.subset.of(curve.values(params))
    if np.isinf(means).any() or np.any(means[undetermined] > fit.sample.case_response.max()):
        raise UnavailableError(
            "Because of separation, the model sets no upper limit to the mean of some of these "
            "rows. Leave them out with where=, or merge levels that have no events."
        )
    if not undetermined.any():
        return []
    share = rows.means(rows.weights, undetermined.astype(float)).max()
    whole = "of them" if rows.n_groups == 1 else "of a group at most"
    text = (
        f"Because of separation, the data do not determine the mean of "
        f"{counted(int(undetermined.sum()), 'row')} ({percentage(share)} {whole}), so what is "
        "imputed there is arbitrary, and the standard error does not allow for that. Leave those "
        "rows out with where=, or simplify the model."
    )
    return [Note(text, OverlapWarning)]
