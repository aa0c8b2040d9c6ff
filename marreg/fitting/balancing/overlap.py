"""Which recipients no donor resembles. Weights cannot speak for them; only the model does."""

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.fitting.balancing.ranked_columns import RankedColumns

# Above this unmatched share of the target, the estimate leans on the model enough to say so.
UNMATCHED_LIMIT = 0.01
# A stretch without donors counts if its rows would hold this many at the overall rate. Shorter
# ones arise by chance wherever donors are merely scarce.
EXPECTED_DONORS = 10.0


def unmatched_rows(columns: RankedColumns, donors: Bools, beyond: Bools) -> Bools:
    """The rows at a level with no donor, or in a long stretch of a covariate with none.

    ``beyond`` marks the rows with higher fitted odds than any donor's. They are such a stretch
    too, and show a corner that no single covariate does.
    """
    longest = EXPECTED_DONORS / donors.mean()
    unmatched = beyond & (beyond.sum() >= longest)
    given = donors.nonzero()[0]
    for codes in columns.factors:
        unmatched |= _without_donors(codes[given], codes.max() + 1)[codes]
    for bins, counts in zip(columns.bins, columns.counts, strict=True):
        empty = _without_donors(bins[given].astype(np.intp), len(counts)) & (counts > 0)
        if np.count_nonzero(counts) > 2:  # two values are levels, however few their rows
            stretch = np.cumsum(~empty & (counts > 0))
            lengths: Floats = np.bincount(stretch, counts * empty)
            empty &= lengths[stretch] >= longest
        if empty.any():
            unmatched |= empty[bins]
    return unmatched


def _without_donors(codes: Ints, n_codes: int) -> Bools:
    return np.bincount(codes, minlength=n_codes) == 0
