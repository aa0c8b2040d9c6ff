"""A quantity when the missing responses are shifted away from missing at random (MNAR)."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import optimize

from marreg._messages import listed
from marreg._notes import Note, warn_once
from marreg._typing import Floats
from marreg.diagnostics.dispersion import dispersion_check
from marreg.estimators.shifts import Shift
from marreg.exceptions import InferenceWarning, ModelWarning, UnavailableError
from marreg.inference.influence import Estimate
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.deltas import Deltas
from marreg.quantities.cautions import is_mean
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import AS_OBSERVED, Leaf, Scenario, evaluate
from marreg.quantities.separated_rows import unmoved_notes


class SensitivityTable(pd.DataFrame):
    """The estimates under each MNAR shift, as `marreg.FunctionalResults.sensitivity` returns them.

    It is a DataFrame with the columns ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, by
    delta or by quantity and delta. With several conditions, the index has a level for each.

    Attributes
    ----------
    tipping_point : float or Series
        The delta nearest 0 at which `null` enters or leaves the interval; NaN if there is none
        between 0 and the deltas given. With several conditions it is the tipping boundary: the
        first condition's tipping point at each delta of the others.
    null : float or Series
        The value against which the tipping point was sought.
    """

    _metadata: ClassVar[list[str]] = ["tipping_point", "null"]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._verdicts()])

    def _repr_html_(self) -> str:
        from html import escape

        return self.to_html() + "".join(f"<p>{escape(line)}</p>" for line in self._verdicts())

    def _verdicts(self) -> list[str]:
        points = getattr(self, "tipping_point", None)
        if points is None or self.index.get_level_values(-1).dtype.kind != "f":
            return []
        named = points.to_dict() if isinstance(points, pd.Series) else {(): points}
        levels, lines = points.index.names if isinstance(points, pd.Series) else [], []
        for key, point in named.items():
            at = dict(zip(levels, key if isinstance(key, tuple) else [key], strict=True))
            name = at.pop("quantity", "")
            null = self.null[name] if isinstance(self.null, pd.Series) else self.null
            others = "".join(f", with {delta:g} where {rows}" for rows, delta in at.items())
            found = "none in this range" if np.isnan(point) else f"delta = {point:.4g}"
            lines.append(f"Tipping point{name and ' of ' + name} against {null:g}{others}: {found}")
        return lines


def sensitivity_table(
    labelled: LabelledQuantity, deltas: Deltas, alpha: float, null: float | None, said: set[Note]
) -> SensitivityTable:
    estimate_at = shifted_estimates(labelled, deltas)
    notes = dict.fromkeys(deltas.notes)

    def columns_at(*point: float) -> dict[str, Floats]:
        estimate = estimate_at(*point)
        notes.update(dict.fromkeys(estimate.notes))
        return labelled.standard_errors(estimate).columns(estimate.value, alpha)

    table = tabulated(columns_at, labelled, deltas, null)
    warn_once(notes, said)
    return table


def shifted_estimates(labelled: LabelledQuantity, deltas: Deltas) -> Callable[..., Estimate]:
    """The quantity as a function of each condition's delta."""
    scope, is_checked = Scope.of_caller(), any(model.check for model in labelled.fitted_models)
    scales: dict[str, None] = {}  # of the responses that are shifted

    @cache
    def unit_shift(leaf: Leaf) -> Shift:
        """One leaf's shift. Every part of the quantity needs one, including those in given=."""
        spec, fit = leaf.spec, leaf.population.fit
        assert spec is not None and leaf.table is not None
        _require_shiftable(leaf, deltas)
        if not spec.observed.all():
            link = "" if spec.family is None else f" on the {spec.family.link.name} scale"
            scales[spec.left.text + link] = None
        off_family = not is_mean(leaf) and dispersion_check(fit).fails
        return replace(deltas.on_rows(spec, leaf.table, scope), off_family=off_family)

    unmoved = []
    for leaf in labelled.quantity.leaves:
        if not leaf.is_theta:
            unit_shift(leaf)
            unmoved += unmoved_notes(leaf.population)

    def estimate_at(*point: float) -> Estimate:
        shifted = Scenario(shift=lambda leaf: deltas.scaled(unit_shift(leaf), point))
        (estimate,) = evaluate(labelled.quantity, scenario=shifted if any(point) else AS_OBSERVED)
        notes = [n for n in estimate.notes if is_checked or n.category is not ModelWarning]
        if len(scales) > 1:
            text = (
                "This quantity comes from several models, and the same delta is added to the "
                f"missing responses of each: {listed(scales)}. Since a delta means something else "
                "in each, analyse one model at a time, or give the models the same left side."
            )
            notes.append(Note(text, InferenceWarning))
        return replace(estimate, notes=(*notes, *unmoved))

    return estimate_at


def _require_shiftable(leaf: Leaf, deltas: Deltas) -> None:
    if leaf.estimator == "complete_case":
        raise UnavailableError(
            "The complete-case mean ignores the missing responses. Use another estimator."
        )
    if leaf.population.counterfactual and deltas.by_row is not None:
        raise UnavailableError(
            "Under at=, a Series does not say what a row's delta would be at another setting, so "
            "a shift of one arm would cancel. Give conditions, as in {\"arm == 'T'\": [0, 1, 2]}."
        )


def tabulated(
    columns_at: Callable[..., dict[str, Floats]],
    labelled: LabelledQuantity,
    deltas: Deltas,
    null: float | None,
) -> SensitivityTable:
    """The estimates and intervals that `columns_at` gives on the grid, with the tipping points."""
    names, (first, *others), columns_at = labelled.names, deltas.grids, cache(columns_at)
    if not isinstance(null, Real | None):
        raise TypeError(
            f"null must be one number; got {null!r}. Use transform() to subtract several."
        )
    no_effect = np.zeros(len(names)) if labelled.ratios is None else labelled.ratios.astype(float)
    nulls = no_effect if null is None else np.full(len(names), null)
    rows = [columns_at(*point) for point in itertools.product(*deltas.grids)]
    levels = {"quantity": names} if len(names) > 1 else {}
    conditions: dict[str, Any] = {"delta": first if deltas.by_row is None else ["by row"]}
    if others:
        conditions = dict(zip(deltas.names, deltas.grids, strict=True))
    table = SensitivityTable(
        {key: np.column_stack([row[key] for row in rows]).ravel() for key in rows[0]},
        _index(levels | conditions),
    )
    along = np.union1d(first, [0.0]) if deltas.by_row is None else first
    points = [
        _tipping_point(columns_at, along, rest, k, nulls[k])
        for k in range(len(names))
        for rest in itertools.product(*others)
    ]
    boundary = levels | dict(list(conditions.items())[1:])
    table.tipping_point = pd.Series(points, _index(boundary)) if boundary else points[0]
    table.null = float(nulls[0]) if np.ptp(nulls) == 0 else pd.Series(nulls, names)
    return table


def _index(levels: dict[str, Any]) -> pd.Index:
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return index if len(levels) > 1 else index.get_level_values(0)


def _tipping_point(
    columns_at: Callable[..., dict[str, Floats]],
    shifts: Floats,
    others: tuple[float, ...],
    position: int,
    null: float,
) -> float:
    """The tipping point along the first condition's `shifts`, with the `others` held fixed."""
    crossings = []
    for end in ("ci_lower", "ci_upper"):

        def distance(shift: float, end: str = end) -> float:
            return float(columns_at(shift, *others)[end][position] - null)

        signs = np.sign([distance(shift) for shift in shifts])
        for k in np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])):
            low, high = shifts[k : k + 2]
            crossings.append(optimize.brentq(distance, low, high, xtol=1e-6 * (high - low)))
    return float(min(crossings, key=abs, default=np.nan))
