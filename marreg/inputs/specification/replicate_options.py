"""Replicate weights, and the constants that turn the replicates' spread into a variance."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import check_choice, listed
from marreg._typing import Bools, Floats
from marreg.inference.replicate_design import GIVEN_SCALE, ReplicateWeights
from marreg.inputs.data.columns import read_numbers
from marreg.inputs.data.frames import has_fields
from marreg.inputs.data.table import Table
from marreg.inputs.specification.row_options import require_on_rows

REPLICATE_KEYS = ("replicate_weights", "method", "rho", "scale", "rscales", "mse")
# From the number of replicates and Fay's rho.
_SCALES: dict[str, Callable[[int, float], float]] = {
    "brr": lambda count, rho: 1 / count,
    "fay": lambda count, rho: 1 / (count * (1 - rho) ** 2),
    "jk1": lambda count, rho: (count - 1) / count,
    "sdr": lambda count, rho: 4 / count,
    "bootstrap": lambda count, rho: 1 / (count - 1),
}


def read_replicate_weights(
    table: Table, given: dict[str, Any], weights: Floats | None, observed: Bools
) -> ReplicateWeights:
    columns = _columns(given["replicate_weights"])
    if len(columns) < 2:
        raise ValueError(f"replicate_weights needs two or more columns; it has {len(columns)}.")
    scales = _read_scales(given, len(columns))
    if not isinstance(mse := given.get("mse", False), bool | np.bool_):
        raise ValueError(f"In cov_kwds, 'mse' must be True or False; got {mse!r}.")
    factors = np.empty((len(columns), len(table)))
    for row, (name, column) in zip(factors, columns, strict=True):
        option = f"The replicate weight {name!r}"
        row[:] = read_numbers(table.side(column, "replicate_weights"), option)
        remedy = "a number, which may be 0"
        require_on_rows(np.isfinite(row), table, f"{option} is missing or infinite", remedy)
    typical = np.median(factors.mean(axis=0) / (1.0 if weights is None else weights))
    are_factors = weights is not None and _are_factors(factors.mean(axis=0), weights)
    if weights is not None and not are_factors:
        factors /= weights
    if all(np.allclose(row, 1) for row in factors):
        raise ValueError("The replicate weights all equal the main weights. Check their columns.")
    if not 0.5 <= typical <= 2:
        main = "1, as the model has no sample_weights" if weights is None else "sample_weights"
        raise ValueError(
            f"The replicate weights are typically {typical:.3g} times the main weights ({main}). "
            "Give whole weights on one scale: if they are factors, multiply them by the main ones."
        )
    method = given.get("method", GIVEN_SCALE)
    return ReplicateWeights(factors, scales, bool(mse), method, observed, are_factors)


def _are_factors(means: Floats, weights: Floats) -> bool:
    """Whether the rows' `means` over the replicates lie clearly nearer 1 than the main weights."""
    rescaled = weights * means.mean() / weights.mean()
    return bool(np.mean((means - 1) ** 2) + 1e-12 < np.mean((means - rescaled) ** 2) / 2)


def _columns(given: Any) -> list[tuple[Any, Any]]:
    """Each column's name, with what `Table.side` reads it from."""
    if isinstance(given, pd.DataFrame | Mapping):
        return list(given.items())
    if has_fields(given):
        return [(name, given[name]) for name in given.dtype.names]
    if np.ndim(given) == 1 and all(isinstance(name, str) for name in given):
        if (repeated := pd.Index(list(given)).duplicated()).any():
            raise ValueError(f"replicate_weights repeats {listed(np.array(given)[repeated])}.")
        return [(str(name), str(name)) for name in given]
    if np.ndim(given) != 2:
        raise ValueError(
            "replicate_weights must be a list of column names, or a frame or array with a column "
            'for each replicate, such as data.filter(regex="^repwt").'
        )
    return list(enumerate(np.asarray(given).T))


def _read_scales(given: dict[str, Any], count: int) -> Floats:
    method, own = given.get("method"), [key for key in ("scale", "rscales") if key in given]
    if method is None and not own:
        raise ValueError(
            f"Replicate weights need a 'method' in cov_kwds, one of {listed(_SCALES)}, or else "
            "their 'scale'. The survey's documentation gives it."
        )
    if method is not None and own:
        raise ValueError(
            f"cov_kwds has both 'method' and {listed(own)}. The method fixes the scale, so give "
            "one or the other."
        )
    if method is not None:
        check_choice("method", method, _SCALES)
    if ("rho" in given) != (method == "fay"):
        raise ValueError(
            """In cov_kwds, "method": "fay" and 'rho', Fay's coefficient, go together. Give both """
            "or neither."
        )
    rho, scale = given.get("rho", 0.0), given.get("scale", 1.0)
    if not (isinstance(rho, Real) and 0 <= float(rho) < 1):
        raise ValueError(f"In cov_kwds, 'rho' must be at least 0 and below 1; got {rho!r}.")
    if method is not None:
        return np.full(count, _SCALES[method](count, float(rho)))
    if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
        raise ValueError(f"In cov_kwds, 'scale' must be a positive number; got {scale!r}.")
    each = read_numbers(np.ravel(given.get("rscales", 1.0)), "rscales")
    if len(each) not in (1, count) or not (np.all((each >= 0) & (each < np.inf)) and each.any()):
        raise ValueError(
            f"In cov_kwds, 'rscales' must have a number of 0 or more for each of the {count} "
            f"replicates, not all 0; got {len(each)}: {listed(each)}."
        )
    return np.full(count, float(scale)) * each
