"""Which rows the model keeps, and the survey weights and variances that go with them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import counted, listed
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.exceptions import DataWarning
from marreg.inputs.data.columns import as_column, is_missing, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import frozen
from marreg.inputs.formulas.expressions import Reference

_MOST_DROPPED = 0.05  # of the rows, without a warning


def apply_subset(table: Table, subset: Any) -> Table:
    """The rows in `subset`, which as in statsmodels is a mask or index labels."""
    if subset is None:
        return table
    if isinstance(subset, str | slice) or callable(subset):
        raise TypeError('subset must be a mask or index labels, such as data["age"] > 40.')
    values = subset if isinstance(subset, pd.MultiIndex) else as_column(subset, "subset")
    is_mask = pd.api.types.infer_dtype(values, skipna=True) == "boolean"
    if is_mask:
        # As in pandas, a comparison with a missing value selects nothing.
        return table.take(np.flatnonzero(read_numbers(table.side(subset, "subset"), "subset") == 1))
    labels = pd.Index(values)
    if labels.has_duplicates and (table.index.is_unique or labels.isin([0, 1]).all()):
        raise ValueError(
            "subset repeats index labels. If it is a mask of 0 and 1, make it boolean."
        )
    absent = labels[~labels.isin(table.index)]
    if len(absent):
        raise ValueError(f"subset has labels that are not in the data's index: {listed(absent)}.")
    return table.take(np.flatnonzero(table.index.isin(labels)))


def missing_covariates(table: Table, references: Sequence[Reference]) -> dict[Any, Bools]:
    """The rows on which each incomplete covariate is missing. Infinite values are an error."""
    missing = {}
    for reference in references:
        values = reference.read(table)
        if values.dtype == np.float64:
            if np.isfinite(values).all():
                continue
            if np.isinf(values).any():
                raise ValueError(
                    f"The covariate {reference.column!r} is infinite on "
                    f"{table.describe(np.isinf(values))}. Correct them, or leave the rows out."
                )
        if (rows := is_missing(values)).any():
            missing[reference.column] = rows
    return missing


def complete_rows(
    table: Table, references: Sequence[Reference], policy: str
) -> tuple[Table, list[Note]]:
    """Leave out blank rows, and with policy "drop" those that lack a covariate."""
    missing = missing_covariates(table, references)
    if references and not missing:
        return table, []
    incomplete = np.any([np.zeros(len(table), bool), *missing.values()], axis=0)
    # In a frame of the response alone, a blank row is a missing response.
    candidates = incomplete if references else np.full(len(table), len(table.names) > 1)
    blank = table.blank_among(candidates)
    incomplete &= ~blank
    notes = [Note(f"Ignored {counted(blank.sum(), 'row')} with no entries.")] if blank.any() else []
    if policy == "indicator":
        incomplete[:] = False
    if incomplete.any():
        detail = on_how_many_rows({name: rows & ~blank for name, rows in missing.items()})
        if policy == "raise":
            raise ValueError(
                f'Covariates are missing: {detail}. Pass missing="indicator" to keep those rows, '
                "with the gaps filled in and marked. If the effect of such a covariate is wanted, "
                "or it is a confounder, use multiple imputation instead, as with statsmodels' "
                'MICEData, and combine the results with marreg.pool. Or pass missing="drop" to '
                "leave the rows out of the population."
            )
        notes.append(_dropped_note(incomplete[~blank], detail))
    left_out = incomplete | blank
    return table.take(np.flatnonzero(~left_out)) if left_out.any() else table, notes


def on_how_many_rows(gaps: Mapping[Hashable, Bools]) -> str:
    counts = {name: rows.sum() for name, rows in gaps.items()}
    return ", ".join(f"{name!r} on {counted(n, 'row')}" for name, n in counts.items() if n)


def _dropped_note(dropped: Bools, detail: str) -> Note:
    text = f"Dropped {counted(dropped.sum(), 'row')} with a missing covariate ({detail})."
    if dropped.mean() <= _MOST_DROPPED:
        return Note(text)
    text += (
        f" That is {dropped.mean():.1%} of the rows, and the results describe only the others, who "
        'may differ from them. To keep the rows, pass missing="indicator", or impute the '
        "covariates and use marreg.pool."
    )
    return Note(text, DataWarning)


def read_weights(table: Table, sample_weights: Any) -> Floats:
    weights = read_numbers(table.side(sample_weights, "sample_weights"), "sample_weights")
    valid = np.isfinite(weights) & (weights >= 0)
    require_on_rows(
        valid, table, "sample_weights is negative, infinite or missing", "a weight of 0 or more"
    )
    return weights


def read_probabilities(table: Table, propensity: Any) -> Floats:
    known = (
        np.full(len(table), propensity)
        if np.isscalar(propensity)
        else table.side(propensity, "propensity")
    )
    values = read_numbers(known, "propensity")
    require_on_rows(
        (values > 0) & (values <= 1), table, "propensity is not in (0, 1]", "a positive probability"
    )
    return values


def read_variance(
    table: Table, variance: Any, observed: Bools
) -> Floats | Callable[[Floats], Floats]:
    if variance is None:
        raise ValueError(
            'theta_method="wls" needs variance=: "power" or a formula such as "~ dose" to '
            "estimate it, or if it is known an array, a column name, or a function of the fitted "
            "mean such as lambda mean: mean**2."
        )
    if not callable(variance):
        values = read_numbers(table.side(variance, "variance"), "variance")
        valid = (np.isfinite(values) & (values > 0)) | ~observed
        require_on_rows(valid, table, "variance is not positive and finite", "a positive variance")
        return values
    function = frozen(variance)

    def checked(fitted: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(fitted.copy()), dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"variance(mean) failed with {type(error).__name__}: {error}. It gets one array, "
                "of all fitted means, so use NumPy's functions."
            ) from error
        if values.shape not in ((), fitted.shape) or not np.all(np.isfinite(values) & (values > 0)):
            raise ValueError(
                "variance(mean) must give one positive, finite number for each fitted mean; these "
                f"range from {fitted.min():.4g} to {fitted.max():.4g}."
            )
        return np.broadcast_to(values, fitted.shape)

    return checked


def require_on_rows(valid: Bools, table: Table, fault: str, remedy: str) -> None:
    if not valid.all():
        raise ValueError(f"{fault} on {table.describe(~valid)}. Give each row {remedy}.")
