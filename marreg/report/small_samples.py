"""What a summary says where an interval from the standard error alone is too rough."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Bools
from marreg.exceptions import InferenceWarning
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate
from marreg.inference.quantile_intervals import symmetric_falls_short, woodruff_errors
from marreg.inference.share_intervals import ShareTable
from marreg.inference.share_origin import Relation
from marreg.inference.two_way_clusters import TwoWayClusters

_FEW_DEGREES = 25  # below this, coverage in the studies falls by more than about 0.015
_TOO_CURVED = Note(
    "This is a nonlinear function of an estimate with few events, for which the delta method's "
    'interval is unreliable. Use contrast(kind="ratio") or "odds_ratio" to compare them, or apply '
    "the function to the confidence limits of a single estimate.",
    InferenceWarning,
)


def small_sample_notes(
    estimate: Estimate, covariance: Covariance, names: Sequence[str]
) -> list[Note]:
    table = ShareTable.of(estimate, covariance)
    notes = few_events_notes(table, names) + curvature_notes(estimate, covariance)
    notes += quantile_notes(estimate, covariance, names)
    if covariance.cov_type == "survey":  # resampling a few PSUs of each stratum gains nothing
        return notes
    if isinstance(covariance.design, TwoWayClusters):  # which cannot be resampled
        return notes
    errors = covariance.robust.standard_errors(estimate)
    df = np.where((table.rarity > 0) | np.isnan(errors.std_errs), np.inf, errors.df)
    rough = int((df < _FEW_DEGREES).sum())
    if rough == 0:
        return notes
    subject = f"The interval for {names[int(df.argmin())]}" if len(names) > 1 else "The interval"
    if rough > 1:
        subject += f", like {rough - 1} more,"
    option = "" if estimate.bias_bound is None else ' with estimator="balanced"'
    return [
        *notes,
        Note(
            f"{subject} rests on few responses or a few influential rows, and may cover too "
            f"rarely. Prefer the studentized interval from bootstrap(){option}."
        ),
    ]


def few_events_notes(table: ShareTable, names: Sequence[str]) -> list[Note]:
    rare = [name for name, rarity in zip(names, table.rarity, strict=True) if rarity > 0]
    if not rare:
        return []
    text = (
        "Few events or non-events inform "
        f"{listed(rare, 3) if len(names) > 1 else 'this estimate'}, once any weights or clusters "
        "are allowed for. A share then gets Korn and Graubard's interval, a mean count the exact "
        "Poisson interval, and a contrast an interval built from those. The p-value agrees with "
        "the interval."
    )
    return [Note(text)]


def quantile_notes(estimate: Estimate, covariance: Covariance, names: Sequence[str]) -> list[Note]:
    if not estimate.quantile_functions:
        return []

    def named(flags: Bools) -> str:
        return listed(compress(names, flags), 3) if len(names) > 1 else "this quantile"

    errors, notes = covariance.standard_errors(estimate), []
    if (chosen := woodruff_errors(errors, estimate).chosen).any():
        text = (
            f"The interval for {'each quantile' if chosen.all() else named(chosen)} is Woodruff's, "
            "which inverts that of the share below it and need not be symmetric. The p-value is "
            "that of the interval. Contrasts, transforms and t_test() use the standard error."
        )
        notes.append(Note(text))
    if (is_short := symmetric_falls_short(errors, estimate)).any():
        text = (
            f"The density is uneven near {named(is_short)}, as in a trough between two peaks or "
            "among rounded responses, so the symmetric interval may cover too rarely. Prefer "
            'bootstrap().conf_int(method="percentile").'
        )
        notes.append(Note(text))
    return notes


def curvature_notes(estimate: Estimate, covariance: Covariance) -> list[Note]:
    if estimate.shares is None or Relation.CURVED not in estimate.shares.basis().relations:
        return []
    return [_TOO_CURVED] if ShareTable.of(estimate, covariance).is_too_curved.any() else []
