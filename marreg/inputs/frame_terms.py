"""Terms such as frame.x, which spell a column with the name of the caller's frame."""

import re
from collections.abc import Hashable, Mapping

import pandas as pd

from marreg._notes import Note
from marreg.exceptions import DataWarning
from marreg.inputs.data.columns import Column
from marreg.inputs.data.table import Table


def follow_setting(
    terms: Mapping[Hashable, Column], setting: Mapping[Hashable, Column], table: Table
) -> tuple[dict[Hashable, Column], list[Note]]:
    """New values for the terms that are columns which at= sets; warnings for those that may be."""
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
