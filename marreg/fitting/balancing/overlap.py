"""Poor overlap: the recipients that no donor resembles, whose estimate rests on the model."""

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.fitting.balancing.odds import PENALTY
from marreg.fitting.balancing.ranked_columns import RankedColumns

# Above this unmatched share of the target, the estimate gets a warning.
UNMATCHED_LIMIT = 0.01
# A stretch without donors counts if its rows would hold this many at the overall rate, and are
# this share of the target. Shorter ones arise by chance wherever donors are merely scarce.
EXPECTED_DONORS, LEAST_SHARE = 14.0, 0.02


def unmatched_rows(
    columns: RankedColumns, donors: Bools, target: Bools, clusters: Ints | None
) -> Bools:
    """The rows at a level with no donor, or in a long stretch with none.

    Stretches are sought along each covariate, and at the far end of the linear combination that
    best tells recipients from donors, which shows a corner that no single covariate does.
    """
    expected, fewest_rows = _expected_donors(donors, clusters), LEAST_SHARE * target.sum()
    given, index = donors.nonzero()[0], _discriminant(columns.linear, donors)
    unmatched = index > index[given].max() + 1e-9
    unmatched &= unmatched.sum() >= fewest_rows and expected[unmatched].sum() >= EXPECTED_DONORS
    for codes in columns.factors:
        unmatched |= _without_donors(codes[given], codes.max() + 1)[codes]
    for bins, counts in zip(columns.bins, columns.counts, strict=True):
        empty = _without_donors(bins[given].astype(np.intp), len(counts)) & (counts > 0)
        if np.count_nonzero(counts) > 2:  # two values are levels, however few their rows
            stretch = np.cumsum(~empty & (counts > 0))
            empty &= np.bincount(stretch, counts * empty)[stretch] >= fewest_rows
            if empty.any():
                by_stretch = np.bincount(stretch[bins], expected * empty[bins], len(counts) + 1)
                empty &= by_stretch[stretch] >= EXPECTED_DONORS
        if empty.any():
            unmatched |= empty[bins]
    return unmatched


def _expected_donors(donors: Bools, clusters: Ints | None) -> Floats:
    """What each row adds to minus the log of the chance that a stretch has no donor.

    For independent rows that is about the number of donors expected there. A cluster without any
    donor, as in the other arm of a trial, is one such event however many rows it has.
    """
    if clusters is None:
        return np.broadcast_to(donors.mean(), len(donors))
    sizes, has_donors = np.bincount(clusters), np.bincount(clusters, donors) > 0
    rates = np.full(len(sizes), donors.sum() / sizes[has_donors].sum())
    if not has_donors.all():
        whole = -np.log1p(-has_donors.mean())
        rates[~has_donors] = np.minimum(donors.mean(), whole / sizes[~has_donors])
    return rates[clusters]


def _discriminant(linear: Floats, donors: Bools) -> Floats:
    """The ridge fit of "is no donor" on the standardised covariates."""
    gram = linear @ linear.T + PENALTY * np.eye(len(linear))
    return np.linalg.solve(gram, linear @ (1.0 - donors)) @ linear


def _without_donors(codes: Ints, n_codes: int) -> Bools:
    return np.bincount(codes, minlength=n_codes) == 0
