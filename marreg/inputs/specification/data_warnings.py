"""Quick looks at the data for what the model cannot describe."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from marreg._block_matrix import BlockMatrix, as_sparse
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.exceptions import DataWarning, OverlapWarning
from marreg.fitting.laws.discrete_laws import two_values
from marreg.inputs.data.columns import holds_numbers, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Reference

_MOST_ROWS = 5_000
_FEWEST_ROWS = 8  # with fewer on either side, no overlap can be chance


def two_valued(responses: Floats) -> list[Note]:
    if two_values(responses) is None:
        return []
    text = (
        "The response takes only two values, so its errors cannot be independent of the "
        "covariates. It is imputed as two-valued, with probabilities that may pass 0 and 1. For a "
        'logistic model, code it as 0 and 1 and pass family="binomial".'
    )
    return [Note(text, DataWarning)]


def probabilities_as_covariate(propensity: Any, table: Table) -> list[Note]:
    """A warning if propensity= names a column that seems to hold known probabilities.

    Other options take a column's name for its values, but this one takes it for a formula.
    """
    name = table.find(propensity) if isinstance(propensity, str) else None
    if name is None or not holds_numbers(table.raw(name)):
        return []
    values = read_numbers(table.raw(name), repr(name))
    if not (values.min() > 0 and values.max() <= 1):
        return []
    text = (
        f"propensity={propensity!r} fits a logistic model with that covariate. If it holds known "
        f"probabilities, pass data[{propensity!r}]; otherwise write '~ {propensity}'."
    )
    return [Note(text, DataWarning)]


def lookalike_levels(references: Sequence[Reference], table: Table) -> list[Note]:
    """Warnings for levels that are spelt almost alike.

    Short codes such as the genotypes "Aa" and "AA" may differ by case on purpose.
    """
    notes = {}
    for reference in references:
        values = reference.read(table)
        spellings: dict[str, str] = {}
        for level in values.categories if isinstance(values, pd.Categorical) else ():
            plain = unicodedata.normalize("NFKC", str(level)).casefold().rstrip(".")
            if len(plain) > 2 and spellings.setdefault(plain, level) != level:
                text = (
                    f"{reference.column!r} holds both {spellings[plain]!r} and {level!r}, which "
                    "count as two levels. If they are one, spell them alike."
                )
                notes[reference.column] = Note(text, DataWarning)
    return list(notes.values())


def row_of_totals(references: Sequence[Reference], table: Table) -> list[Note]:
    """A warning if the first or last row is the sum of the others, as in a spreadsheet."""
    for name in dict.fromkeys(reference.column for reference in references):
        if not holds_numbers(column := table.raw(name)):
            continue
        values = read_numbers(column, repr(name))
        for place, ordered in (("first", values), ("last", values[::-1])):
            if _is_sum(ordered[0], ordered[1:]):
                text = (
                    f"In the {place} row, {name!r} is the sum of all the other rows. If that is a "
                    "row of totals, drop it from the data."
                )
                return [Note(text, DataWarning)]
    return []


def _is_sum(total: float, others: Floats) -> bool:
    """Whether one value is the sum of the others, to within rounding.

    No looser test will do: in a series that doubles, the largest is about the sum of the others.
    """
    if not np.isfinite(total) or np.any(2 * np.abs(others[:_FEWEST_ROWS]) >= abs(total)):
        return False  # as for most columns, without a pass over them
    parts = others[np.isfinite(others) & (others != 0)]
    is_large = len(parts) >= _FEWEST_ROWS and abs(total) > 2 * np.abs(parts).max()
    return bool(is_large and abs(parts.sum() / total - 1) < 1e-3)


def separated(exog: Floats, observed: Bools) -> list[Note]:
    """A warning if one covariate alone separates respondents from the other rows.

    The propensity model finds the other kinds of separation.
    """
    if not _has_enough(observed):
        return []
    columns = exog[:, None] if exog.ndim == 1 else exog
    if isinstance(columns, BlockMatrix):  # a column with zeros on both sides does not separate them
        entries = as_sparse(columns)
        filled = [
            side @ (entries != 0).astype(float) == side.sum() for side in (observed, ~observed)
        ]
        columns = entries[:, filled[0] | filled[1]].toarray()
    step = 1 + len(observed) // _MOST_ROWS
    # A sample of the rows rules out most columns, unless it holds too few of either kind.
    if step > 1 and _has_enough(observed[::step]):
        columns = columns[:, _lie_apart(columns[::step].T, observed[::step])]
    if not columns.shape[1] or not _lie_apart(columns[:].T, observed).any():
        return []
    text = (
        "There is no overlap: on one covariate, every row with a missing response lies outside "
        "the range of the complete cases. Their imputations rest on the form of the model alone."
    )
    return [Note(text, OverlapWarning)]


def _has_enough(observed: Bools) -> bool:
    return _FEWEST_ROWS <= int(np.count_nonzero(observed)) <= len(observed) - _FEWEST_ROWS


def _lie_apart(columns: Floats, observed: Bools) -> Bools:
    seen, unseen = columns.compress(observed, axis=1), columns.compress(~observed, axis=1)
    outside = (unseen < seen.min(axis=1)[:, None]) | (unseen > seen.max(axis=1)[:, None])
    return outside.all(axis=1)
