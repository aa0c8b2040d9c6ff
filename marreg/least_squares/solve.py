"""Least squares on the complete cases: the estimate, and what a user should be told about it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Floats
from marreg.exceptions import (
    ConvergenceWarning,
    FallbackWarning,
    IdentificationError,
    InferenceWarning,
)
from marreg.least_squares.convergence import Minimum, minimise
from marreg.least_squares.curve import Bounds, Curve, HeldCurve, LinearCurve
from marreg.least_squares.failed_levels import (
    advice_at,
    failed_levels_advice,
    require_identified_levels,
)
from marreg.least_squares.finite_differences import SINGLE
from marreg.least_squares.grouped_curve import GroupedCurve, ManyCurves
from marreg.least_squares.grouped_search import search_by_group
from marreg.least_squares.level_basis import basis_by_level
from marreg.least_squares.level_fit import LevelFit, fit_from, free_shared
from marreg.least_squares.level_search import search_levels
from marreg.least_squares.multistart import search_minima
from marreg.least_squares.orthonormal_basis import (
    Basis,
    column_lengths,
    orthonormal_basis,
    spectrum_of,
)
from marreg.least_squares.sum_of_squares import SumOfSquares

# Two fits are about equally good if their sums of squares differ by less than this many error
# variances: the 95% point of chi-squared on one degree of freedom.
_EQUALLY_GOOD = 3.84
_MOST_SHOWN = 20  # parameters in a message


@dataclass(frozen=True)
class LeastSquares:
    """A least-squares fit. `params` is (p,); `basis` is taken there, with the weights.

    `interior` says that the normal equations hold, so that a Newton step from `params` makes
    sense. They do not on a bound, at a kink, where a derivative vanishes, or short of convergence.
    """

    params: Floats
    basis: Basis
    converged: bool
    notes: tuple[Note, ...]
    interior: bool = True


def least_squares(
    curve: Curve,
    response: Floats,
    *,
    start: Floats | None,
    names: Sequence[str],
    weights: Floats | None,
    bounds: Bounds | None,
    search: bool = True,
) -> LeastSquares:
    """Minimise sum(weights * (response - curve)**2); the weights are positive with mean 1.

    A start that leads to a minimum is left there. Without one, or if it fails and `search` is
    true, many starts are tried.
    """
    if isinstance(curve, LinearCurve):
        target = response if curve.offset is None else response - curve.offset
        unbounded = _solve_linear(curve.design, target, weights, names)
        if bounds is None or bounds.contain(unbounded.params):
            return unbounded
        start, search = np.clip(unbounded.params, bounds.lower, bounds.upper), False
    problem = SumOfSquares(curve, response, None if weights is None else np.sqrt(weights), bounds)
    with np.errstate(all="ignore"):
        if isinstance(curve, ManyCurves):
            return _solve_by_level(problem, curve, start, names, search)
        if isinstance(curve, HeldCurve) and isinstance(curve.whole, ManyCurves):
            return _solve_with_held(problem, curve, curve.whole, start, names, search)
        found, notes = _locate(problem, start, names, search)
        basis = _basis_at(problem, found, names)
        notes += _precision_notes(problem, found) + _kind_notes(found, names, problem)
    at_bounds = bound_notes(found.point.params, bounds, names)
    notes += at_bounds
    interior = found.kind == "regular" and not at_bounds
    return LeastSquares(found.point.params, basis, found.converged, tuple(notes), interior)


def _solve_linear(
    design: Floats, response: Floats, weights: Floats | None, names: Sequence[str]
) -> LeastSquares:
    basis = orthonormal_basis(design, weights, names)

    def regress(target: Floats) -> Floats:
        weighted = target if weights is None else target * weights
        return basis.to_params @ (weighted @ basis.gradient / len(target))

    params = regress(response)
    # One refinement recovers the digits lost to a large mean in the response or a covariate.
    params += regress(response - design @ params)
    return LeastSquares(params, basis, True, ())


def _solve_by_level(
    problem: SumOfSquares,
    curve: ManyCurves,
    start: Floats | None,
    names: Sequence[str],
    search: bool,
) -> LeastSquares:
    found, notes = _locate_by_level(problem, curve, start, names, search)
    params, labels = found.params, np.array(names, dtype=object)
    require_identified_levels(curve, found.verdicts, names)
    basis = basis_by_level(problem, curve, params, names)
    if advice := failed_levels_advice(curve, found.verdicts):
        text = f"Least squares did not converge. {advice}"
        notes.append(Note(text, ConvergenceWarning))
    elif found.shared is not None:
        notes += _kind_notes(found.shared, labels[free_shared(problem, curve)].tolist())
    by_kind = {each.kind: (level, each) for level, each in found.irregular.items()}
    for level, each in by_kind.values():
        notes += _kind_notes(each, labels[curve.own_positions[level]].tolist())
    at_bounds = bound_notes(params, problem.bounds and problem.bounds.released, names)
    is_regular = not found.irregular and (not found.shared or found.shared.kind == "regular")
    interior = found.converged and is_regular and not at_bounds
    return LeastSquares(
        params, basis, found.converged, (*dict.fromkeys(notes), *at_bounds), interior
    )


def _locate_by_level(
    problem: SumOfSquares,
    curve: ManyCurves,
    start: Floats | None,
    names: Sequence[str],
    search: bool,
) -> tuple[LevelFit, list[Note]]:
    local = None if start is None else fit_from(problem, curve, start)
    if local is not None and (local.converged or not search):
        return local, []
    rough = search_levels(problem, curve, None if local is None else local.params)
    if rough is None:
        raise _nowhere_finite(names)
    found = fit_from(problem, curve, rough)
    if local is not None and not found.verdicts.converged.all():
        # A minimum that fits little better than a failed descent is found by luck, and might be
        # missed once the failed levels are left out. Such levels are named with them.
        is_firm = local.verdicts.converged | (2 * found.verdicts.ssr < local.verdicts.ssr)
        verdicts = replace(found.verdicts, converged=found.verdicts.converged & is_firm)
        found = replace(found, verdicts=verdicts)
    if local is None or not found.converged:
        return found, []
    text = (
        "The start values did not lead to a minimum for every level, so the estimate comes from a "
        "search over many starts. To skip it, give this fit's params as start_params."
    )
    return found, [Note(text, FallbackWarning)]


def _solve_with_held(
    problem: SumOfSquares,
    curve: HeldCurve,
    whole: ManyCurves,
    start: Floats | None,
    names: Sequence[str],
    search: bool,
) -> LeastSquares:
    """The levels keep their full sets of parameters, in which equal bounds hold some."""
    free, labels = ~curve.bounds.held, np.full(len(curve.bounds.held), "", dtype=object)
    labels[free] = names
    start = None if start is None else curve.completed(start)
    problem = replace(problem, curve=whole, bounds=curve.bounds)
    fit = _solve_by_level(problem, whole, start, labels.tolist(), search)
    return replace(fit, params=fit.params[free])


def _nowhere_finite(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"No values of {listed(names)} were found at which the mean function and its "
        "derivatives are finite on every row. Check the function, or give start_params."
    )


def _locate(
    problem: SumOfSquares, start: Floats | None, names: Sequence[str], search: bool
) -> tuple[Minimum, list[Note]]:
    local = None if start is None else _from_start(problem, start, names)
    if local is not None and (not search or _succeeded(local, start)):
        return local, []
    if start is not None and not search:
        raise ValueError(
            f"The derivatives of the mean function are not finite at {_shown(start, names)}. "
            "Choose other start_params."
        )
    if isinstance(problem.curve, GroupedCurve):
        minima = search_by_group(problem, problem.curve, start)
    else:
        minima = search_minima(problem, len(names), start)
    minima += [] if local is None else [local]
    if not minima:
        raise _nowhere_finite(names)
    best = _choose(minima)
    notes = _other_minima_notes(best, minima, names)
    if start is not None and best is not local and best.converged:
        text = (
            "The start values did not lead to a minimum, so the estimate comes from a search over "
            f"many starts. To skip it, start from {_shown(best.point.params, names)}."
        )
        notes.insert(0, Note(text, FallbackWarning))
    return best, notes


def _from_start(problem: SumOfSquares, start: Floats, names: Sequence[str]) -> Minimum | None:
    fit = problem.fit(problem.clip(np.array(start, dtype=np.float64)))
    if fit.ssr == np.inf and (broken := np.count_nonzero(~np.isfinite(fit.values))):
        raise ValueError(
            f"The mean function is not finite at the start values ({_shown(fit.params, names)}) "
            f"on {broken} of {len(fit.values)} rows with an observed response. Choose other "
            "start_params, or give param_names alone to have a start found."
        )
    point = problem.point(fit)
    if point is None:
        return None
    found = minimise(problem, point)
    return _with_signs_of(fit.params, problem, found) if found.converged else found


def _with_signs_of(start: Floats, problem: SumOfSquares, found: Minimum) -> Minimum:
    """Undo changes of sign that leave the curve as it is, such as a width's in exp(-(x/s)**2)."""
    crossed = np.flatnonzero(found.point.params * start < 0).tolist()
    # Pairs matter because one sign may cancel another, as in (a/s) exp(-(x/s)**2).
    for pair in itertools.combinations_with_replacement(crossed, 2):
        point, chosen = found.point, list(pair)
        params = point.params.copy()
        params[chosen] = np.copysign(params[chosen], start[chosen])
        fit = problem.fit(problem.clip(params))
        if np.linalg.norm(fit.resid - point.resid) <= point.rounding:
            found = replace(found, point=problem.point(fit) or point)
    return found


def _succeeded(local: Minimum, start: Floats | None) -> bool:
    """Whether the descent found a minimum.

    A start of 0 on a fold never moves, which says nothing for the minimum there.
    """
    began_on_fold = local.folded is not None and start is not None and start[local.folded] == 0
    return local.converged and not began_on_fold


def _choose(minima: list[Minimum]) -> Minimum:
    """The lowest true minimum, unless a descent that found none fits clearly better."""
    lowest = min(minima, key=lambda found: found.point.ssr)
    close = [found for found in minima if _equally_good(lowest, found)]
    return min(
        close, key=lambda found: (not found.converged, found.kind == "degenerate", found.point.ssr)
    )


def _equally_good(best: Minimum, other: Minimum) -> bool:
    return other.point.ssr - best.point.ssr <= _EQUALLY_GOOD * best.point.sigma**2


def _basis_at(problem: SumOfSquares, found: Minimum, names: Sequence[str]) -> Basis:
    point = found.point
    try:
        basis = orthonormal_basis(point.jacobian, None, names, tolerance=found.tolerance)
    except IdentificationError as error:
        where = f"The best fit found is at {_shown(point.params, names)}"
        hint = "if that is extreme, the data may call for a simpler curve or for bounds="
        text = f"{error} {where}; {hint}. {advice_at(problem, point.params)}"
        raise IdentificationError(text.rstrip()) from None
    if problem.root_weights is None:
        return basis
    return Basis(basis.to_params, basis.gradient / problem.root_weights[:, None])


def _other_minima_notes(best: Minimum, minima: list[Minimum], names: Sequence[str]) -> list[Note]:
    """A warning if another minimum fits about as well.

    One whose fitted values are within a standard error of the best is a relabelling or the same
    answer.
    """
    for other in minima:
        gap = np.linalg.norm(other.point.resid - best.point.resid)
        if other.converged and _equally_good(best, other) and gap > best.point.sigma:
            text = (
                "Another minimum fits about equally well but predicts differently: "
                f"{_shown(other.point.params, names)}, with sum of squares {other.point.ssr:.6g} "
                f"against {best.point.ssr:.6g}. The standard errors ignore it. Choose between "
                "them with start_params or bounds."
            )
            return [Note(text, ConvergenceWarning)]
    return []


def _kind_notes(
    found: Minimum, names: Sequence[str], problem: SumOfSquares | None = None
) -> list[Note]:
    if found.kind == "unfinished":
        text = (
            f"Least squares did not converge: it stopped {found.offset:.2g} standard errors short "
            "of where its next step would lead. A parameter may be running off to infinity; the "
            f"least settled is {_least_settled(found, names)!r}. Try other start_params, bounds "
            f"or a simpler curve. {advice_at(problem, found.point.params) if problem else ''}"
        )
        return [Note(text.rstrip(), ConvergenceWarning)]
    if found.folded is not None:
        text = (
            f"The derivative of the mean function in '{names[found.folded]}' vanishes at the "
            "minimum, so that parameter's standard error is huge and intervals are unreliable. "
            "Try other start_params, or write the curve so that the parameter has a slope there."
        )
        return [Note(text, InferenceWarning)]
    if found.kind == "corner":
        return [Note("The minimum is at a kink of the mean function; one side's slope is used.")]
    return []


def _least_settled(found: Minimum, names: Sequence[str]) -> str:
    """The parameter that a Gauss-Newton step would change by the most standard errors."""
    axes = spectrum_of(found.point.root).whitener(found.tolerance)
    step, std_errs = axes @ (found.point.downhill @ axes), column_lengths(axes.T)
    return names[int(np.argmax(np.abs(step) / np.where(std_errs > 0, std_errs, 1.0)))]


def _precision_notes(problem: SumOfSquares, found: Minimum) -> list[Note]:
    """A warning if float32 leaves under four digits for the curve's shape."""
    values = found.point.values
    if found.kind == "fold" or not 0 < np.ptp(values) < 1e4 * SINGLE * np.abs(values).max():
        return []
    if problem.precision(found.point) != SINGLE:
        return []
    text = (
        "The mean function is computed in float32, which is too coarse for values that vary so "
        "little about their level: the standard errors may be wrong. Compute it in float64."
    )
    return [Note(text, InferenceWarning)]


def bound_notes(params: Floats, bounds: Bounds | None, names: Sequence[str]) -> list[Note]:
    if bounds is None:
        return []
    touched = [
        f"'{names[k]}' is at its {side} bound {limits[k]:.6g}"
        for side, limits in (("lower", bounds.lower), ("upper", bounds.upper))
        for k in np.flatnonzero(params == limits).tolist()
    ]
    if not touched:
        return []
    if len(touched) > _MOST_SHOWN:
        touched[_MOST_SHOWN:] = [f"{len(touched) - _MOST_SHOWN:,} more are at a bound"]
    text = (
        f"The estimate of {' and '.join(touched)}. Standard errors and intervals ignore bounds "
        "and are unreliable there. Widen the bound, or write the value into the model."
    )
    return [Note(text, ConvergenceWarning)]


def _shown(params: Floats, names: Sequence[str]) -> str:
    pairs = [f"{name}={value:.6g}" for name, value in zip(names, params, strict=True)]
    more = len(pairs) - _MOST_SHOWN
    return ", ".join(pairs[:_MOST_SHOWN]) + (f" and {more} more" if more > 0 else "")
