"""Which functions of estimates are ratios, such as an odds ratio from its logarithm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.inference.ratios import from_log_scale
from marreg.quantities.fitted_model import LabelledQuantity

_EXPONENTIAL = Note(
    "The p-value of an exponential tests whether it is 0, which it cannot be. If it is a ratio, "
    "the p-value of its exponent tests whether it is 1."
)
_RESCALED_RATIO = Note(
    "A rescaled ratio, such as the efficacy 1 - ratio, gets the delta method's symmetric interval "
    "unless events are few. The ratio's own interval is made on the log scale and is usually "
    "better, so take the limits from those, as in 1 - ratio.conf_int()."
)


def with_ratios_of(
    g: Callable[[Floats], Floats], at: Floats, labelled: LabelledQuantity
) -> LabelledQuantity:
    """`labelled`, with the components of g that are ratios marked as such.

    They are the products of powers of its ratios, or of the exponentials of its log ratios. Any
    other exponential gets a note, since nothing says that 1 is its value of no effect. So
    does a + b * ratio, whose interval is not the ratio's.
    """
    ratios = np.zeros(len(at), bool) if labelled.ratios is None else labelled.ratios
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(np.where(ratios, np.log(at), at))

        def g_of_logs(point: Floats) -> Floats:
            return g(from_log_scale(point, ratios))

        def log_g(point: Floats) -> Floats:
            return np.log(g_of_logs(point))

        try:
            found = _is_linear(log_g, logs, among := ratios | labelled.are_log_ratios)
            rescaled = _is_exponential(g_of_logs, logs, among) & ~found
            others = _is_linear(log_g, logs, np.ones(len(at), bool)) & ~found
        except (ArithmeticError, ValueError):  # g need not be defined away from the estimates
            found = others = rescaled = np.zeros(1, bool)
    notes = [note for note in labelled.notes if note not in (_EXPONENTIAL, _RESCALED_RATIO)]
    notes += [_RESCALED_RATIO] if rescaled.any() else []
    return replace(
        labelled,
        notes=[*notes, _EXPONENTIAL] if others.any() else notes,
        ratios=found if found.any() else None,
        no_effect=1.0 if found.all() else None,
        are_log_ratios=False,
    )


def _is_linear(f: Callable[[Floats], Floats], at: Floats, among: Bools) -> Bools:
    """For each component, whether it is a linear combination of these arguments and no others."""
    step = _step_from(at)
    here, rise = f(at), f(step)
    tolerance = 1e-8 * (np.abs(here) + np.abs(rise))
    is_additive = np.abs(f(at + step) - here - rise) <= tolerance
    ignores_others = np.abs(f(at + step * ~among) - here) <= tolerance
    return is_additive & ignores_others & (rise != 0) & np.isfinite(tolerance)


def _is_exponential(f: Callable[[Floats], Floats], at: Floats, among: Bools) -> Bools:
    """The same for a + b exp(such a combination), whose rises grow by a constant factor."""
    step = _step_from(np.ones(len(at)))
    first, second, third = np.diff([f(at + k * step * among) for k in range(4)], axis=0)
    is_geometric = np.isclose(first * third, second**2, rtol=1e-8, atol=0)
    ignores_others = f(at + step * ~among) == f(at)
    return is_geometric & ignores_others & ~np.isclose(first, second, rtol=1e-6, atol=0)


def _step_from(at: Floats) -> Floats:
    return np.random.default_rng(0).uniform(0.1, 0.4, len(at)) * (np.abs(at) + 1e-4)
