"""The route for smooth h: interpolate each row's h(X_i, r_i + e) between a few values of e."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats, Rows
from marreg._wide_matrix import WideMatrix, select_rows
from marreg.double_sum.chebyshev_panels import (
    CHUNK,
    Panels,
    PilotValues,
    design_panels,
    nearby_share,
)
from marreg.double_sum.error_budget import (
    Goal,
    Pilot,
    ResidualProfile,
    allowed_errors,
    first_pilot,
    first_rows,
)
from marreg.double_sum.interface import NotFiniteError
from marreg.double_sum.partial_sums import Attempt, Task
from marreg.double_sum.residual_views import graded_edges
from marreg.double_sum.row_blocks import Columns, GroupSums
from marreg.double_sum.row_pass import Rule, attempt_from, sweep

SMOOTH_GOAL = Goal(tolerance=5e-4, power=1)
SMOOTH_PILOT_ROWS = 256


@dataclass(frozen=True)
class _CaseSums:
    """Sums over the complete cases of the panels' polynomials T_c."""

    moments: Floats  # sum_j W_j T_c(e_j), (V, C)
    gradient_moments: Floats  # sum_j W_j T_c(e_j) J_j, (V, C, p)
    misfit: Floats  # the interpolation error at the cases over the error allowed, (k,)


@dataclass(frozen=True)
class _Interpolant:
    """hbar at the complete cases, from its coefficients, (C, G, k)."""

    panels: Panels
    coefficients: Floats
    residuals: Floats

    def __call__(self, cases: Rows) -> Floats:
        return _evaluate(self.panels, self.coefficients, self.residuals[cases])


def smooth_attempt(task: Task, pilot: Pilot | None) -> Attempt | None:
    """One pass for the components of h that look smooth; None if there are none."""
    rows = first_rows(task, SMOOTH_PILOT_ROWS) if pilot is None else pilot.rows
    values, profile = PilotValues(task, rows), _profile(task)
    pilot = pilot or first_pilot(task, SMOOTH_GOAL, rows, values(profile.residuals), profile)
    panels, smooth = design_panels(task, pilot, values)
    if panels is None:
        return None
    case_sums = _sum_over_cases(task, pilot, panels, values)
    smooth &= case_sums.misfit <= 1
    if not smooth.any():
        return None
    try:
        return _sum_over_nodes(task.with_components(smooth), panels, case_sums, profile)
    except NotFiniteError:  # perhaps at a node alone; the other route uses actual pairs
        return None


def _profile(task: Task) -> ResidualProfile:
    edges = graded_edges(task.cases.size, 24)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    return ResidualProfile(task.cases.sketch.at(middles), np.diff(edges) / task.cases.size)


def _sum_over_cases(task: Task, pilot: Pilot, panels: Panels, values: PilotValues) -> _CaseSums:
    """Take the moments, and on the way try the interpolant at every case, each on one pilot row.

    Where fitted values hardly differ, a narrow feature of h can lie between the nodes of all rows.
    """
    cases, count, k = task.cases, len(pilot.rows), task.h.width
    coefficients = np.tensordot(panels.to_coefficients(), values(panels.nodes()), axes=1)
    coefficients = np.ascontiguousarray(coefficients.transpose(2, 0, 1))
    turns = -(-min(CHUNK, cases.size) // count)
    bound, fitted = task.h.on(np.tile(pilot.rows, turns)), np.tile(values.fitted, turns)
    weights = np.tile(pilot.weights.T * count / cases.size, turns)
    moments = np.zeros((len(task.weights.cases), coefficients.shape[1]))
    gradient_moments, misfit = np.zeros((*moments.shape, cases.gradient.shape[1])), np.zeros(k)
    for chosen, place, basis in panels.bases(cases.residuals):
        size, is_wide = basis.shape[1], isinstance(cases.gradient, WideMatrix)
        gradient = select_rows(cases.gradient, chosen) if is_wide else cases.gradient[chosen].T
        for v, each in enumerate(task.weights.cases):
            moments[v, place] += basis @ each[chosen]
            if is_wide:
                gradient_moments[v, place] += (basis * each[chosen]) @ gradient
                continue
            weighted = np.multiply(gradient, each[chosen], order="C")
            gradient_moments[v, place] += GroupSums(None, size)(basis, weighted)[0]
        y = fitted + cases.residuals[0]  # the rows beyond a short chunk are not used
        y[:size] = (fitted[:size] - cases.fitted[chosen]) + cases.response[chosen]
        gaps = bound(y).T[:, :size] - _in_turn(coefficients[:, place], basis)
        misfit += np.einsum("kb,kb->k", np.abs(gaps), weights[:, :size])
    return _CaseSums(moments, gradient_moments, misfit)


def _in_turn(coefficients: Floats, basis: Floats) -> Floats:
    """The P polynomials, (k, c, P), taking the points of the basis, (c, b), in turn: (k, b)."""
    k, terms, count = coefficients.shape
    turns, rest = divmod(basis.shape[1], count)
    whole = basis[:, : turns * count].reshape(terms, turns, count)
    return np.hstack(
        [
            np.einsum("kcp,ctp->ktp", coefficients, whole).reshape(k, -1),
            np.einsum("kcp,cp->kp", coefficients[..., :rest], basis[:, turns * count :]),
        ]
    )


def _sum_over_nodes(
    task: Task, panels: Panels, case_sums: _CaseSums, profile: ResidualProfile
) -> Attempt:
    nodes, transform, moments = panels.nodes(), panels.to_coefficients(), case_sums.moments
    derivative = panels.differentiate() @ transform
    rule = Rule(
        columns=Columns(nodes[:, None], None, np.arange(len(nodes))),
        means=moments @ transform,
        slopes=moments @ derivative,
        case_slopes=derivative.T @ case_sums.gradient_moments,
        checks=_checks(task, panels, moments) @ transform,
    )
    swept = sweep(task, rule)
    lines = [
        _Interpolant(panels, np.tensordot(transform, each, axes=1), task.cases.residuals)
        for each in swept.hbar
    ]
    to_profile = _evaluate(panels, transform[:, :, None], profile.residuals)[:, :, 0]
    hbar = np.array([np.tensordot(to_profile, each, axes=1) for each in swept.unsigned_hbar])
    allowed = allowed_errors(task, SMOOTH_GOAL, swept.row_sums, hbar, profile)
    return attempt_from(task, rule, swept, lines, swept.row_sums.errors, allowed)


def _checks(task: Task, panels: Panels, moments: Floats) -> Floats:
    """Two combinations of coefficients, (2, C): each panel's last two, by its share of cases."""
    checks = np.zeros((2, moments.shape[1]))
    for panel, (span, place) in enumerate(zip(panels.spans, panels.places, strict=True)):
        share = max(nearby_share(task, span), moments[:, place.start].max())
        # Unequal factors keep the errors of panels that mirror each other from cancelling.
        checks[[0, 1], [place.stop - 2, place.stop - 1]] = share * (1 + panel % 3 / 2)
    return checks


def _evaluate(panels: Panels, coefficients: Floats, residuals: Floats) -> Floats:
    """The piecewise polynomial with coefficients (C, G, k) at the residuals, (b, G, k)."""
    flat = coefficients.reshape(len(coefficients), -1)
    values = np.empty((len(residuals), flat.shape[1]))
    for chosen, place, basis in panels.bases(residuals):
        values[chosen] = basis.T @ flat[place]
    return values.reshape(len(residuals), *coefficients.shape[1:])
