"""When an interval from the standard error is too rough, and the bootstrap is worth its time."""

from collections.abc import Sequence

from marreg._notes import Note
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate

_FEW_DEGREES = 25  # below this, coverage in the studies falls by more than about 0.015


def small_sample_notes(
    estimate: Estimate, covariance: Covariance, names: Sequence[str]
) -> list[Note]:
    if covariance.cov_type == "survey":  # resampling a few PSUs of each stratum gains nothing
        return []
    df = covariance.robust.standard_errors(estimate).df
    rough = int((df < _FEW_DEGREES).sum())
    if rough == 0:
        return []
    subject = f"The interval for {names[int(df.argmin())]}" if len(names) > 1 else "The interval"
    if rough > 1:
        subject += f", like {rough - 1} more,"
    option = "" if estimate.bias_bound is None else ' with estimator="balanced"'
    return [
        Note(
            f"{subject} rests on few responses or a few influential rows, and may cover too "
            f"rarely. Prefer the studentized interval from bootstrap(){option}."
        )
    ]
