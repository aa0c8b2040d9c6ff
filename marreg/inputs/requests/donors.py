"""Which rows show what happens at a setting of at=."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marreg._typing import Bools, Ints
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Reference
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.by_where_at import Groups, Place, by_keys, read_condition, read_groups
from marreg.inputs.specification.model_spec import Specification

_MOST_ARMS = 10  # of the target, on whose values where= is tried


def seen_at(spec: Specification, table: Table) -> Bools:
    """The rows that `table`, a setting's, leaves as they were."""
    seen = np.ones(len(table), dtype=bool)
    for name in table.changed_from(spec.table):
        is_number = Reference(name, verbatim=False) in spec.mean.references()
        actual, given = (Reference(name, not is_number).read(t) for t in (spec.table, table))
        seen &= np.asarray(pd.Series(np.asarray(actual)).eq(np.asarray(given)), dtype=bool)
    return seen


def within_arms(
    spec: Specification, table: Table, groups: Groups, by: Any
) -> tuple[list[Groups], Any]:
    """Where by= names a column that at= sets: the runs of groups in one arm, and the rest of by=.

    Each run can then borrow from the other arms, as if where= had selected it.
    """
    names, keys = table.changed_from(spec.table), [] if by is None else by_keys(by, table)
    is_arm = [pd.api.types.is_scalar(key) and table.require(key) in names for key in keys]
    if groups.codes is None or not any(is_arm):
        return [groups], by

    def arm(place: Place) -> Place:
        return tuple(itertools.compress(place, is_arm))

    runs, first = [], 0
    for _, run in itertools.groupby(groups.places, arm):
        places, codes = list(run), groups.codes - first
        codes[(codes < 0) | (codes >= len(places))] = -1
        runs.append(replace(groups, codes=codes, places=places))
        first += len(places)
    return runs, [key for key, flag in zip(keys, is_arm, strict=True) if not flag] or None


def groups_but_for_setting(
    spec: Specification, table: Table, groups: Groups, by: Any, where: Any, scope: Scope
) -> Ints | None:
    """The groups of the rows that where= leaves out only for the covariates in at=.

    For "treated == 1 and age > 40" they are the controls over 40. A Boolean mask does not show
    which of its conditions concern the treatment, so unless it selects whole arms, only its own
    rows in the other arms of by= count. None if the options cannot be read there.
    """
    assert groups.codes is not None
    chosen, names = groups.codes >= 0, table.changed_from(spec.table)
    arms = pd.DataFrame({k: spec.table.raw(name) for k, name in enumerate(names)})
    try:
        if where is None:
            comparable = ~chosen
        elif isinstance(where, str) or callable(where):
            comparable = np.zeros(len(table), dtype=bool)
            for row in arms[chosen].drop_duplicates().sort_values(list(arms)).index[:_MOST_ARMS]:
                everywhere = np.full(len(table), row)
                as_arm = {name: spec.table.raw(name)[everywhere] for name in names}
                comparable |= read_condition(spec, where, scope, spec.table.with_columns(as_arm))
        else:
            mask = read_condition(spec, where, scope, spec.table)
            is_whole = len(arms.assign(mask=mask).drop_duplicates()) == len(arms.drop_duplicates())
            comparable = mask | is_whole
        wider = read_groups(spec, by, chosen | comparable, scope)
    except ValueError:
        return None
    assert wider.codes is not None
    renumbered = np.full(len(wider.places) + 1, -1)  # the last is for the code -1
    renumbered[wider.codes[chosen]] = groups.codes[chosen]
    return np.where(chosen, -1, renumbered[wider.codes])
