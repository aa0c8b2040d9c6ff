"""cov_kwds: the clusters, or a survey's strata and PSUs, or its replicate weights."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from marreg._messages import check_choice, counted, listed
from marreg._typing import Bools, Floats, Ints
from marreg.inference.sampling_design import ClusteredRows, IndependentRows, SamplingDesign
from marreg.inference.stratified_design import Lonely, StratifiedUnits
from marreg.inference.two_way_clusters import TwoWayClusters
from marreg.inputs.data.columns import read_labels, read_numbers
from marreg.inputs.data.frames import snapshot
from marreg.inputs.data.table import Table
from marreg.inputs.specification.replicate_options import REPLICATE_KEYS, read_replicate_weights
from marreg.inputs.specification.row_options import require_on_rows

_MOST_NAMES = 5  # a longer list in groups is meant as a label for each row
_STRATIFIED_KEYS = ("strata", "psu", "fpc", "lonely")
_KEYS = {"cluster": ("groups",), "survey": (*_STRATIFIED_KEYS, *REPLICATE_KEYS)}


def copied_keywords(cov_kwds: Any) -> Any:
    """A private copy of cov_kwds. Only a pandas frame is aligned on its index."""

    def copied(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: copied(part) for key, part in value.items()}
        copy = snapshot(value)
        if isinstance(copy, pd.DataFrame) and not isinstance(value, pd.DataFrame):
            return {name: column.to_numpy() for name, column in copy.items()}
        return copy

    return copied(dict(cov_kwds)) if isinstance(cov_kwds, Mapping) else cov_kwds


def read_design(
    table: Table, cov_type: str, cov_kwds: Any, weights: Floats | None, observed: Bools
) -> SamplingDesign:
    given = _checked_keys(cov_type, cov_kwds)
    if cov_type == "cluster":
        ways = [ClusteredRows(_read_clusters(table, way), observed) for way in _ways(table, given)]
        return ways[0] if len(ways) == 1 else TwoWayClusters((ways[0], ways[1]))
    if cov_type != "survey":
        return IndependentRows(len(table))
    stratified = [key for key in given if key in _STRATIFIED_KEYS]
    if len(stratified) == len(given):
        return _read_stratified(table, given, weights, observed)
    if "replicate_weights" not in given:
        stray = [key for key in given if key not in stratified]
        raise ValueError(f"In cov_kwds, {listed(stray)} goes with 'replicate_weights'. Add those.")
    if stratified:
        raise ValueError(
            f"cov_kwds has both 'replicate_weights' and {listed(stratified)}. Replicate weights "
            "already hold the design, so give one or the other."
        )
    return read_replicate_weights(table, given, weights, observed)


def _checked_keys(cov_type: str, cov_kwds: Any) -> dict[str, Any]:
    """cov_kwds with its keys checked, and without those whose value is None."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError(
            'cov_kwds must be a dict, such as {"groups": "school"} or {"strata": "s", "psu": "p"}; '
            f"got a {type(cov_kwds).__name__}."
        )
    if cov_kwds and cov_type not in _KEYS:
        raise ValueError('cov_kwds= is used by cov_type="cluster" and cov_type="survey" only.')
    for key in cov_kwds or ():
        if key not in _KEYS[cov_type]:
            elsewhere = [f' It belongs to cov_type="{t}".' for t in _KEYS if key in _KEYS[t]]
            raise ValueError(
                f'Unknown key {key!r} in cov_kwds: cov_type="{cov_type}" takes '
                f"{listed(_KEYS[cov_type], 12, ' and ')}.{''.join(elsewhere)}"
            )
    return {key: value for key, value in (cov_kwds or {}).items() if value is not None}


def _ways(table: Table, given: dict[str, Any]) -> list[Any]:
    """The one or two columns of cluster ids, each a name or an array."""
    if not given:
        raise ValueError('cov_type="cluster" needs cov_kwds={"groups": a column name or an array}.')
    groups = given["groups"]
    ways = [groups]
    if isinstance(groups, pd.DataFrame | dict):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) < len(table):
        is_columns = all(np.ndim(each) == 1 or isinstance(each, str) for each in groups)
        ways = list(groups) if is_columns and len(groups) <= _MOST_NAMES else ways
    if len(ways) not in (1, 2):
        raise ValueError(
            f"groups has {len(ways)} columns, but rows can be clustered in one way or in two. "
            "Where some are nested, as pupils in classes in schools, give only the largest."
        )
    return ways


def _read_clusters(table: Table, groups: Any) -> Ints:
    labels = read_labels(table.side(groups, "groups"), "groups")
    require_on_rows(labels.codes >= 0, table, "The cluster id is missing", "a cluster")
    if len(labels.categories) < 2:
        raise ValueError(
            "All rows are in one cluster; clustered standard errors need at least two."
        )
    return labels.codes.astype(np.intp)


def _read_stratified(
    table: Table, given: dict[str, Any], weights: Floats | None, observed: Bools
) -> StratifiedUnits:
    check_choice("lonely", lonely := given.get("lonely", "raise"), get_args(Lonely))
    sampled, is_kept = _sampled_rows(table, given)
    strata, names = _labels(sampled, given, "strata", np.zeros(len(sampled), np.intp))
    within, _ = _labels(sampled, given, "psu", np.arange(len(sampled)))
    # A PSU is known by its stratum too, as files often number PSUs within strata.
    _, first, psu = np.unique(
        strata * (within.max() + 1) + within, return_index=True, return_inverse=True
    )
    sizes = np.bincount(strata[first])
    fraction = _read_fractions(sampled, given.get("fpc"), strata, sizes, names)
    if len(first) < 2:
        raise ValueError("All rows are in one PSU; standard errors need at least two.")
    if (sizes == 1).all() and lonely != "center" and fraction.min() < 1:
        raise ValueError(
            "Every stratum has a single PSU, so none shows how PSUs vary. Check that 'strata' and "
            """'psu' are not swapped, or merge strata, or pass "lonely": "center"."""
        )
    if lonely == "raise" and (alone := (sizes == 1) & (fraction < 1)).any():
        raise ValueError(
            f"There is a single PSU in {_place(names, alone)}, which leaves nothing to measure its "
            'variance by. Merge it with a similar stratum, or add "lonely": "center" (cautious) or '
            '"certainty" (no variance) to cov_kwds. If rows were removed beforehand, pass all the '
            "data, with subset=."
        )
    if weights is None and np.ptp(fraction) > 0.01 * fraction.max():
        raise ValueError(
            "By 'fpc', the strata were sampled at different rates, but the model has no weights. "
            "Give it sample_weights=, the inverse of each row's chance of being sampled."
        )
    ones = np.ones(len(first))
    return StratifiedUnits(psu[is_kept], strata[first], fraction, lonely, observed, ones, ones)


def _sampled_rows(table: Table, given: dict[str, Any]) -> tuple[Table, Bools]:
    """The model's rows and those that it left out, whose PSUs stay; and which are the model's."""
    whole = replace(table, positions=None, added={})
    is_kept = np.zeros(len(whole), dtype=bool)
    is_kept[slice(None) if table.positions is None else table.positions] = True
    if is_kept.all():
        return table, is_kept
    belongs = ~whole.blank_among(~is_kept)
    for key in ("strata", "psu"):
        if key in given:
            belongs &= is_kept | (read_labels(whole.side(given[key], key), key).codes >= 0)
    return whole.take(np.flatnonzero(belongs)), is_kept[belongs]


def _labels(
    table: Table, given: dict[str, Any], key: str, default: Ints
) -> tuple[Ints, pd.Index | None]:
    if key not in given:
        return default, None
    labels = read_labels(table.side(given[key], key), key)
    noun = "stratum" if key == "strata" else "PSU"
    require_on_rows(labels.codes >= 0, table, f"The {noun} is missing", f"a {noun}")
    return labels.codes.astype(np.intp), labels.categories


def _read_fractions(
    table: Table, fpc: Any, strata: Ints, sizes: Ints, names: pd.Index | None
) -> Floats:
    """Each stratum's sampling fraction, from an fpc that is that or the population's PSU count."""
    if fpc is None:
        return np.zeros(len(sizes))
    values = read_numbers(
        np.full(len(table), fpc) if isinstance(fpc, Real) else table.side(fpc, "fpc"), "fpc"
    )
    remedy = "the number of PSUs in its stratum's population, or the sampling fraction"
    require_on_rows(values >= 0, table, "fpc is negative or missing", remedy)
    by_stratum = np.empty(len(sizes))
    by_stratum[strata] = values
    if (varies := np.bincount(strata, ~np.isclose(values, by_stratum[strata])) > 0).any():
        raise ValueError(f"fpc varies within {_place(names, varies)}. Give each row {remedy}.")
    if by_stratum.max() <= 1:
        return by_stratum
    if (short := by_stratum < sizes).any():
        first = int(short.argmax())
        raise ValueError(
            f"The population is smaller than the sample in {_place(names, short)}: fpc is "
            f"{by_stratum[first]:g}, for {counted(sizes[first], 'sampled PSU')}. Give every row "
            "the number of PSUs in its stratum's population, or every row the sampling fraction."
        )
    return sizes / by_stratum


def _place(names: pd.Index | None, chosen: Bools) -> str:
    if names is None:
        return "the only stratum"
    return f"{'stratum' if chosen.sum() == 1 else 'each of the strata'} {listed(names[chosen])}"
