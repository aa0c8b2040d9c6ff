"""What an expression means once at= has set some columns."""

import re
from collections.abc import Collection, Hashable, Mapping

import pandas as pd

from marreg._notes import Note
from marreg.exceptions import DataWarning
from marreg.inputs.data.columns import Column
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression
from marreg.inputs.formulas.stateful_transforms import learnt, require_row_wise


def at_setting(
    expression: Expression, model: Table, table: Table, varying: Collection[str] = ()
) -> tuple[Expression, Table, list[Note]]:
    """The expression with what it learns from the `model`'s rows, and the table to read."""
    setting = table.changed_from(model)
    followers, notes = follow_setting(expression.local_columns, setting, model)
    observed = model.with_columns(expression.local_columns)
    expression = learnt(expression, observed, varying)
    require_row_wise(expression, observed, varying, [*setting, *followers])
    columns = expression.local_columns | followers | setting
    return expression, table.with_columns(columns).read_like(model), notes


def follow_setting(
    terms: Mapping[Hashable, Column], setting: Mapping[Hashable, Column], table: Table
) -> tuple[dict[Hashable, Column], list[Note]]:
    """New values for terms such as frame.x that are set columns; warnings for unclear ones."""
    followers, notes = {}, []
    for name, values in setting.items():
        text = re.escape(str(name))
        spelling = re.compile(rf"\.{text}\b|(['\"]){text}\1|\[{text}\]")
        for term in (term for term in terms if term not in setting):
            names_it = spelling.search(str(term))
            is_copy = pd.Series(terms[term]).equals(pd.Series(table.raw(name)))
            if names_it and is_copy:
                followers[term] = values
            elif names_it or is_copy:
                warning = (
                    f"at= sets {name!r}, but {term!r} keeps its observed values. If it is made "
                    f"from {name!r}, write it in terms of that column's name alone."
                )
                notes.append(Note(warning, DataWarning))
    return followers, notes
