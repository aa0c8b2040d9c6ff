"""Everything that a model over visits was given, read and checked."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import counted, listed
from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints
from marreg.fitting.laws.discrete_laws import two_values
from marreg.inference.sampling_design import SamplingDesign
from marreg.inputs.data import cells
from marreg.inputs.data.columns import as_column, holds_numbers, read_labels, read_numbers
from marreg.inputs.data.frames import as_frame, snapshot
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import DesignMatrix
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.formulas.syntax import sides
from marreg.inputs.specification import data_warnings, missing_codes
from marreg.inputs.specification.model_spec import Arguments, Specification
from marreg.inputs.specification.response import LeftSide
from marreg.longitudinal.mmrm.panel import Panel
from marreg.longitudinal.reading.subjects import Subjects, SubjectTable, coded
from marreg.longitudinal.reading.visit_order import Visits, distinct_visits, order_in_time

_TWO_VALUES = Note(
    "The response has two values, so each visit has a linear probability model, and coefficients "
    'are differences in probability. For odds ratios, use contrast(kind="odds_ratio").'
)


@dataclass(frozen=True, eq=False)
class LongArguments:
    """The constructor's arguments. A saved model is these, and the variables that they name."""

    formula: Any
    data: Any
    subject: Any
    visit: Any
    history: Any
    missing: Any
    sample_weights: Any
    subset: Any

    def private_copy(self) -> "LongArguments":
        if not isinstance(self.formula, str):
            kind = type(self.formula).__name__
            raise TypeError(f"formula must be a string such as 'y ~ arm + baseline'; got {kind}.")
        history = [] if self.history is None else self.history
        return replace(
            self,
            data=as_frame(self.data),
            history=list(history) if pd.api.types.is_list_like(history) else [history],
            sample_weights=snapshot(self.sample_weights),
            subset=snapshot(self.subset),
        )


class LongSpecification:
    """The subjects' own `spec`, in which a subject responds if ever seen, and their visits."""

    def __init__(self, arguments: LongArguments, scope: Scope) -> None:
        self.arguments = given = arguments.private_copy()
        long, subject, visit = _keyed(given)
        subjects = _read_subjects(long, subject)
        long, table = subjects.long, subjects.table(visit)
        left, long = _read_left(given.formula, table, scope)
        observed = left.observed(long, None)
        if not observed.any():
            raise ValueError(f"No response is observed: {left.text!r} is missing on every row.")
        self.visits, self._rows, notes = _read_visits(subjects, visit, observed)
        cases = long.take(np.flatnonzero(observed))
        responses = left.values(cases)
        self.spec = spec = _subjects_spec(
            given, table, left, cases, subjects.codes[observed], scope
        )
        if spec.table.positions is not None:
            self._rows = self._rows[:, spec.table.positions]
        self.responses = self._entered = self._wide(responses, observed)  # (T, n)
        if left.expression is not None and left.inverse is not None:
            self._entered = self._wide(left.original(cases), observed)
        self._require_attended()
        self.history = {
            str(name): self._wide(_measurement(long, name, left), slice(None))
            for name in dict.fromkeys(map(long.require, given.history))
        }
        if left.labels is None:
            notes += missing_codes.in_response(left.references, cases, given.formula)
        else:
            notes += left.labels.doubts(left.text)
        spec.notes += [*notes, _TWO_VALUES] if two_values(responses) else notes

    def at_visit(self, visit: int) -> Specification:
        """All visits share the subjects' table and design."""
        spec = copy(self.spec)
        spec.response, spec.original_response = self.responses[visit], self._entered[visit]
        spec.observed = ~np.isnan(spec.response)
        return spec

    def panel(self, design: SamplingDesign) -> Panel:
        spec, variables = self.spec, [self.responses, *self.history.values()]
        by_time = np.stack(variables, axis=1).reshape(-1, len(spec.table))
        return Panel(
            np.asarray(spec.exog),
            np.ascontiguousarray(by_time[: len(by_time) - len(self.history)].T),
            spec.weights,
            design,
            spec.mean.covariates.column_names,
            [spec.left.text, *self.history],
            self.visits.labels,
        )

    def _wide(self, values: Floats, rows: Bools | slice) -> Floats:
        """Values on some of the long rows, as a (T, n) array with NaN elsewhere."""
        table = self.spec.table
        assert isinstance(table, SubjectTable)
        by_row = np.full(len(table.subjects.codes) + 1, np.nan)  # the last is for an absent row
        by_row[:-1][rows] = values
        return by_row[self._rows]

    def _require_attended(self) -> None:
        if (empty := np.isnan(self.responses).all(axis=1)).any():
            labels = np.array(self.visits.labels)[empty]
            raise ValueError(
                f"Nobody has a response at {listed(labels)}, so nothing can be estimated there. "
                "Leave those rows out of the data."
            )


def _keyed(given: LongArguments) -> tuple[Table, Hashable, Hashable]:
    """The long table, with the names of its subject and visit. They may be levels of the index."""
    long, names = Table.of(given.data), []
    for option, name in (("subject", given.subject), ("visit", given.visit)):
        if not pd.api.types.is_scalar(name) or name is None:
            raise TypeError(f"{option}= must be the name of a column; got {type(name).__name__}.")
        if long.find(name) is None and name in long.index.names:
            long = long.with_columns({name: as_column(long.index.get_level_values(name), option)})
        names.append(long.require(name))
    if names[0] == names[1]:
        raise ValueError(f"subject= and visit= both name {names[0]!r}. They need a column each.")
    return long, names[0], names[1]


def _read_subjects(long: Table, name: Hashable) -> Subjects:
    codes, ids = coded(long.raw(name))
    if (unknown := codes < 0).any():
        if (stray := unknown & ~long.blank_among(unknown)).any():
            raise ValueError(
                f"The subject, {name!r}, is missing on {long.describe(stray)}. Fill it in, or "
                "leave those rows out."
            )
        long, codes = long.take(np.flatnonzero(~unknown)), codes[~unknown]
    if len(long) == 0:
        raise ValueError("There are no rows to fit. Check the data.")
    return Subjects(long, codes, pd.Index(ids, name=name, tupleize_cols=False))


def _read_left(formula: str, table: SubjectTable, scope: Scope) -> tuple[LeftSide, Table]:
    """The left side, and the long table that it reads, with any baseline filled in on every row."""
    left_side, right_side = sides(formula)
    if not left_side.strip():
        raise ValueError(f"The formula {formula!r} needs a response: write 'y ~ x'.")
    long, covariates = table.subjects.long, DesignMatrix(right_side, table, scope).references
    expression = parse(left_side, long, scope)
    if expression.local_columns:
        raise ValueError(f"{listed(expression.local_columns)} must be a column of the data.")
    left = LeftSide.of(expression, [reference.column for reference in covariates])
    baselines = [name for name in expression.columns if name not in left.columns]
    long = long.with_columns({name: table.raw(name)[table.subjects.codes] for name in baselines})
    if left.expression is not None or holds_numbers(column := long.raw(left.columns[0])):
        return left, long
    labels = read_labels(column, repr(left.text)).categories.tolist()
    if len(labels) > 2 and cells.are_words(labels):
        raise ValueError(
            f"The response {left.text!r} holds the labels {listed(labels)}, and must be a number "
            f"or a yes/no. Write the event on the left side, as in I(y == {labels[-1]!r})."
        )
    return left.with_labels(long, None), long


def _read_visits(
    subjects: Subjects, name: Hashable, observed: Bools
) -> tuple[Visits, Ints, list[Note]]:
    """The visits, and the long row of each visit and subject, (T, n), which is -1 if absent."""
    long, column = subjects.long, subjects.long.raw(name)
    codes, values = distinct_visits(column, name)
    if (unknown := observed & (codes < 0)).any():
        raise ValueError(
            f"The visit, {name!r}, is missing on {long.describe(unknown)}, which have a response. "
            "Fill it in, or leave those rows out."
        )
    rows = np.flatnonzero(codes >= 0)
    owners = subjects.codes[rows]
    _require_common_schedule(len(values), int(np.bincount(owners).max()), subjects, name)
    order, notes = order_in_time(values, column, name)
    visits, times = Visits(name, [values[k] for k in order]), np.argsort(order)[codes[rows]]
    grid = np.full((len(visits), len(subjects.index)), -1)
    grid[times, owners] = rows
    if len(repeats := np.flatnonzero(grid[times, owners] != rows)):
        first = repeats[:1]
        raise ValueError(
            f"Subject {listed(subjects.index[owners[first]])} has several rows at "
            f"{visits.labels[times[first[0]]]}; in all, {counted(len(repeats), 'row')} too many. "
            "Keep one row for each subject and visit, or average them. If subjects are numbered "
            "within centres, give each an id of their own."
        )
    return visits, grid, notes


def _require_common_schedule(count: int, most: int, subjects: Subjects, name: Hashable) -> None:
    """Raise unless the subjects share a schedule of visits.

    `count` is the number of visits, and `most` that of any one subject's rows.
    """
    if most == 1 and count > 1:
        raise ValueError(
            f"No value of {subjects.index.name!r} occurs twice, so nobody has two visits. Check "
            "subject=. The data must be long, with a row for each subject and visit."
        )
    if count > 2 * most:
        raise ValueError(
            f"{name!r} has {count:,} different values, although no subject has more than {most} "
            "rows, so it seems to hold each subject's own times. Name the scheduled visit instead, "
            "or make one by cutting the time since entry into windows, with pd.cut."
        )


def _subjects_spec(
    given: LongArguments,
    table: SubjectTable,
    left: LeftSide,
    cases: Table,
    owners: Ints,
    scope: Scope,
) -> Specification:
    """The subjects' specification.

    Any one of a subject's responses stands in, so that the formula reads as it always does.
    """
    chosen, frame = np.full(len(table), -1), table.source.copy(deep=False)
    chosen[owners] = np.arange(len(cases))
    for name in left.columns:
        column = cases.raw(name) if left.labels is None else left.values(cases)
        frame[name] = pd.api.extensions.take(column, chosen, allow_fill=True)
    weights, subset = given.sample_weights, given.subset
    if isinstance(weights, str):
        table.require(weights)
    elif weights is not None:
        weights = table.subjects.by_subject(weights, "sample_weights")
    if subset is not None:
        if np.ndim(subset) != 1 or pd.api.types.infer_dtype(subset, skipna=True) != "boolean":
            raise TypeError('subset must be a mask of whole subjects, such as data["age"] > 40.')
        subset = table.subjects.by_subject(subset, "subset")
    unused = dict.fromkeys(
        ("exog", "func", "jac", "start_params", "param_names", "bounds", "observed", "propensity")
    )
    arguments = Arguments(
        endog=given.formula,
        data=frame,
        missing=given.missing,
        sample_weights=weights,
        subset=subset,
        **unused,
    )
    spec = Specification(arguments, scope)
    seen = spec.table.take(np.flatnonzero(spec.observed))
    of_stand_ins = [
        *missing_codes.in_response(spec.left.references, seen, given.formula),
        *data_warnings.two_valued(spec.response[spec.observed]),
    ]
    spec.notes = [note for note in spec.notes if note not in of_stand_ins]
    spec.table, spec.left = table.with_rows_of(spec.table), replace(spec.left, labels=left.labels)
    return spec


def _measurement(long: Table, name: Hashable, left: LeftSide) -> Floats:
    if left.expression is None and name in left.columns:
        raise ValueError(f"history= names the response, {name!r}, which is always used. Remove it.")
    advice = " Columns in history= must be numbers; code a yes/no as 0 and 1."
    values = read_numbers(long.raw(name), f"In history=, {name!r}", advice)
    if np.isinf(values).any():
        raise ValueError(f"In history=, {name!r} is infinite on {long.describe(np.isinf(values))}.")
    return values
