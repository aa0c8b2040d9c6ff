"""Which recipients no donor resembles. Weights cannot speak for them; only the model does."""

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.fitting.balancing.odds import PENALTY
from marreg.fitting.balancing.ranked_columns import RankedColumns

# Above this unmatched share of the target, the estimate leans on the model enough to say so.
UNMATCHED_LIMIT = 0.01
# A stretch without donors counts if its rows would hold this many at the overall rate, and are
# this share of the target. Shorter ones arise by chance wherever donors are merely scarce.
EXPECTED_DONORS, LEAST_SHARE = 14.0, 0.02


def unmatched_rows(columns: RankedColumns, donors: Bools, target: Bools) -> Bools:
    """The rows at a level with no donor, or in a long stretch with none.

    Stretches are sought along each covariate, and at the far end of the linear combination that
    best tells recipients from donors, which shows a corner that no single covariate does.
    """
    long_enough = max(EXPECTED_DONORS / donors.mean(), LEAST_SHARE * target.sum())
    given, index = donors.nonzero()[0], _discriminant(columns.linear, donors)
    unmatched = index > index[given].max() + 1e-9
    unmatched &= unmatched.sum() >= long_enough
    for codes in columns.factors:
        unmatched |= _without_donors(codes[given], codes.max() + 1)[codes]
    for bins, counts in zip(columns.bins, columns.counts, strict=True):
        empty = _without_donors(bins[given].astype(np.intp), len(counts)) & (counts > 0)
        if np.count_nonzero(counts) > 2:  # two values are levels, however few their rows
            stretch = np.cumsum(~empty & (counts > 0))
            lengths = np.bincount(stretch, counts * empty)
            empty &= lengths[stretch] >= long_enough
        if empty.any():
            unmatched |= empty[bins]
    return unmatched


def _discriminant(linear: Floats, donors: Bools) -> Floats:
    """The ridge fit of "is no donor" on the standardised covariates."""
    gram = linear @ linear.T + PENALTY * np.eye(len(linear))
    return np.linalg.solve(gram, linear @ (1.0 - donors)) @ linear


def _without_donors(codes: Ints, n_codes: int) -> Bools:
    return np.bincount(codes, minlength=n_codes) == 0
