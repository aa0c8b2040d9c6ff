"""Quick looks at the data for what the model cannot describe."""

import numpy as np

from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.exceptions import DataWarning, OverlapWarning

_MOST_ROWS = 20_000
_FEWEST_ROWS = 8  # with fewer on either side, no overlap can be chance


def two_valued(responses: Floats) -> list[Note]:
    first = responses[:50]
    if len(set(first.tolist())) > 2 or len(responses) < 4 or len(np.unique(responses)) != 2:
        return []
    text = (
        "The response takes only two values, so its errors cannot be independent of the "
        'covariates. Prefer theta_method="ols" and estimator="aipw", which do not need that.'
    )
    return [Note(text, DataWarning)]


def separated(exog: Floats, observed: Bools) -> list[Note]:
    """Separation by one covariate alone; the propensity model finds the other kinds."""
    step = 1 + len(observed) // _MOST_ROWS
    if not _has_gap(exog[::step], observed[::step]) or not _has_gap(exog, observed):
        return []
    text = (
        "There is no overlap: on one covariate, every row with a missing response lies outside "
        "the range of the complete cases. Their imputations rest on the form of the model alone."
    )
    return [Note(text, OverlapWarning)]


def _has_gap(exog: Floats, observed: Bools) -> bool:
    columns = exog.reshape(len(exog), -1).T
    seen, unseen = columns[:, observed], columns[:, ~observed]
    if min(seen.shape[1], unseen.shape[1]) < _FEWEST_ROWS:
        return False
    outside = (unseen < seen.min(axis=1)[:, None]) | (unseen > seen.max(axis=1)[:, None])
    return bool(outside.all(axis=1).any())
