"""The levels whose curves cannot be fitted, and how to go on without them."""

from collections.abc import Sequence

from marreg._messages import counted, listed
from marreg._typing import Floats
from marreg.exceptions import IdentificationError
from marreg.least_squares.curve import HeldCurve
from marreg.least_squares.grouped_curve import GroupedCurve
from marreg.least_squares.level_fit import LevelVerdicts, finished_levels
from marreg.least_squares.level_problems import LevelProblems
from marreg.least_squares.sum_of_squares import SumOfSquares


def failed_levels_advice(curve: GroupedCurve, verdicts: LevelVerdicts) -> str:
    """Advice that names every failed level, so that one refit is enough; empty if none failed."""
    (column, leaving_out), failed = curve.columns[curve.factor], ~verdicts.converged
    if not failed.any():
        return ""
    if failed.all():
        return f"No level of {column!r} determines its curve. Try a curve with fewer parameters."
    return (
        f"The data do not determine the curve for {failed.sum():,} of the "
        f"{counted(len(failed), 'level')} of {column!r}, as happens if a response is flat or "
        "reaches no plateau. Bound or share a parameter, or leave those levels out and fit again: "
        f"{leaving_out(failed)}"
    )


def require_identified_levels(
    curve: GroupedCurve, verdicts: LevelVerdicts, names: Sequence[str]
) -> None:
    if verdicts.degenerate.any():
        first = filter(None, (names[k] for k in curve.own_positions[verdicts.degenerate.argmax()]))
        raise IdentificationError(
            f"The parameters {listed(first, before_last=' and ')} cannot all be estimated. "
            + failed_levels_advice(curve, verdicts)
        )


def advice_at(problem: SumOfSquares, params: Floats) -> str:
    """The same advice after a descent in all parameters has failed; empty without groups.

    One level's failure can hold the others back, so each first finishes by itself.
    """
    curve = problem.curve
    if isinstance(curve, HeldCurve):
        whole = SumOfSquares(curve.whole, problem.response, problem.root_weights, curve.bounds)
        return advice_at(whole, curve.completed(params))
    if not isinstance(curve, GroupedCurve):
        return ""
    levels = LevelProblems.of(problem, curve, params)
    return failed_levels_advice(curve, finished_levels(levels, params[curve.own_positions])[1])
