"""Entries of a survey file that stand for no answer but would be read as one, or the reverse."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from marreg._messages import counted, listed
from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import DataWarning
from marreg.inputs.data import cells
from marreg.inputs.data.columns import Column, distinct_values, holds_numbers, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Reference

# 7 to 9, 77, 88, 96 to 99, 997, 9999, 999.9 and so on; below 0, any single digit too.
_CODE = re.compile(r"-\d|-?(?:7+|8+|9+[6-9]?|9{2,}\.9+|9{2,}[1-5])")
_NO_ANSWER = re.compile(
    r"[\W\d]*(?:refus(?:ed|al)|do(?:n.?t| not) know|dk\b|no (?:answer|response)|missing\b|unknown\b"
    r"|not (?:ascertained|answered|stated|reported)|prefer not)",
    re.IGNORECASE,
)
_MOST_CODES = 6
_HEAP = 3  # equal values, which a thin tail does not hold by chance


def in_response(references: Iterable[Reference], cases: Table, formula: str) -> list[Note]:
    """Warnings for likely missing-value codes among the observed responses.

    A value that the `formula` names is taken as dealt with.
    """
    notes = []
    for name in dict.fromkeys(reference.column for reference in references):
        column = cases.raw(name)
        if holds_numbers(column) or _are_numbers(labels := _labels(column, name)):
            remedy = "Set them to missing, or mark the true responses with observed=."
            notes += _code_notes(read_numbers(column, repr(name)), name, formula, remedy)
        elif found := [x for x in labels if _NO_ANSWER.match(str(x)) and str(x) not in formula]:
            text = (
                f"{name!r} holds {listed(found)}, counted here as an observed response. If that "
                "means no answer, set it to missing."
            )
            notes.append(Note(text, DataWarning))
    return notes


def in_covariates(references: Iterable[Reference], table: Table, formula: str) -> list[Note]:
    """Warnings for likely missing-value codes in numeric covariates.

    Among labels, a code is a level like any other.
    """
    notes = []
    for reference in dict.fromkeys(references):
        if not reference.verbatim and (values := reference.read(table)).dtype == np.float64:
            remedy = "Set them to missing, or wrap the name in C() if its values are categories."
            present = values[~np.isnan(values)] if np.isnan(values.min()) else values
            notes += _code_notes(present, reference.column, formula, remedy)
    return notes


def none_as_missing(references: Iterable[Reference], table: Table) -> list[Note]:
    """Warnings where "None" among numbers counts as missing, as it is also a common label for 0."""
    notes = []
    for name in dict.fromkeys(ref.column for ref in references if not ref.verbatim):
        if holds_numbers(column := table.raw(name)) or column.dtype.kind in "Mm":
            continue
        labels = _labels(column, name)
        found = [label for label in labels if str(label).casefold() == "none"]
        if not found or not _are_numbers(labels):
            continue
        lowest = np.nanmin([np.inf, *map(cells.number, labels)])
        is_labelled = isinstance(column, pd.Categorical) and not all(
            isinstance(label, str) for label in labels
        )
        if lowest == 1 or (is_labelled and lowest > 0):
            text = (
                f"{name!r} holds numbers and the label {listed(found)}, which counts as missing. "
                "If it means 0, replace it by 0; read_stata and read_spss keep the codes with "
                "convert_categoricals=False."
            )
            notes.append(Note(text, DataWarning))
    return notes


def suspect_codes(values: Floats) -> Floats:
    """The values at either end that look like codes, and lie apart from the others."""
    if len(values) == 0 or not (_is_code(values.min()) or _is_code(values.max())):
        return np.empty(0)
    distinct, counts = np.unique(values, return_counts=True)
    low, high = (_leading_codes(each) for each in (distinct[distinct < 0], distinct[::-1]))
    # The innermost of them may be true values, as 7 and 8 are on a scale that 99 follows.
    above = next((k for k in range(high, 0, -1) if _lie_above(distinct[low:], counts[low:], k)), 0)
    kept = slice(len(distinct) - above)
    below = next((k for k in range(low, 0, -1) if _lie_below(distinct[kept], counts[kept], k)), 0)
    return np.concatenate([distinct[:below], distinct[len(distinct) - above :]])


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def _leading_codes(values: Floats) -> int:
    return int(np.argmin([*map(_is_code, values[:_MOST_CODES]), False]))


def _lie_above(distinct: Floats, counts: Ints, size: int) -> bool:
    """Whether the `size` largest values are codes."""
    others, codes, count = distinct[:-size], distinct[-size:], counts[-size:].sum()
    if len(others) < 2 or codes[0] < 0:
        return False
    gap, span = codes[0] - others[-1], others[-1] - others[0]
    if codes[0] < 10:  # beside a short scale of answers, such as 1 and 2, or 1 to 5
        is_scale = np.all(np.diff(others) == 1) and others[0] in (0, 1) and gap >= 3
        return bool(is_scale and count >= _HEAP and (9 in codes or others.tolist() == [1, 2]))
    return bool(gap > max(span, 10) and (count >= _HEAP or codes[0] > 900))


def _lie_below(distinct: Floats, counts: Ints, size: int) -> bool:
    """Whether the `size` smallest values, which are negative, are codes."""
    others, codes, count = distinct[size:], distinct[:size], counts[:size].sum()
    if len(others) < 2:
        return False
    gap, span = others[0] - codes[-1], others[-1] - others[0]
    if codes[-1] < -10:
        return bool((others[0] >= 0 or gap > span) and (count >= _HEAP or codes[-1] < -90))
    if others[0] < 0 or count < _HEAP or codes[0] == -others[-1]:  # a scale may be centred at 0
        return False
    # True values would be about as common just above 0, and would leave no gap below it.
    mirrored = counts[size:][(others > 0) & (others <= -codes[0] + 1)].sum()
    is_far = counts[:size][codes <= -7].sum() >= _HEAP and size <= -codes[0] / 2
    return bool(count > 10 * mirrored or is_far)


def _code_notes(values: Floats, name: Hashable, formula: str, remedy: str) -> list[Note]:
    codes = [
        code
        for code in suspect_codes(values)
        if not re.search(rf"(?<![\w.]){re.escape(f'{code:.12g}')}(?![\w.])", formula)
    ]
    if not codes:
        return []
    is_code = np.isin(values, codes)
    others = values[~is_code]
    text = (
        f"{name!r} is {listed(map(cells.tidy, codes), _MOST_CODES, ' or ')} on "
        f"{counted(int(is_code.sum()), 'row')}, and otherwise between {others.min():.6g} and "
        f"{others.max():.6g}. These look like codes for a missing answer, but count as numbers. "
        f"{remedy}"
    )
    return [Note(text, DataWarning)]


def _labels(column: Column, name: Hashable) -> list[object]:
    return [cells.tidy(value) for value in distinct_values(column, repr(name))]


def _are_numbers(labels: list[object]) -> bool:
    return all(cells.number(label) is not None for label in labels)
