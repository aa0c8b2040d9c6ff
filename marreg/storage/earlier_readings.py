"""Files of formats 1 and 2 whose model is no longer built as their release built it."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from marreg._notes import Note
from marreg._typing import Floats
from marreg.exceptions import DataWarning
from marreg.inputs.data.cells import is_transport_zero
from marreg.inputs.data.columns import holds_numbers, read_labels
from marreg.inputs.data.table import Table
from marreg.inputs.specification.model_spec import Specification

_PLAIN_YES = ("yes", "y", "true", "t")


def restore_alpha(spec: Specification, params: Floats, fitted: Floats) -> None:
    """Restore the negative binomial link's alpha, which those formats left out.

    1 / mean is proportional to it.
    """
    link = spec.family and spec.family.link.function
    if isinstance(link, links.NegativeBinomial) and link.alpha == 1 and spec.mean.is_linear:
        means = spec.mean.curve(spec.table, None, spec.exog).values(params)
        link.alpha = float(f"{np.median(means / fitted):.12g}")


def misreading(spec: Specification, rows: int) -> Note | None:
    """Why the saved fit, to so many `rows`, is of other data than those that are read today."""
    if (labels := spec.left.labels) is not None:
        column = spec.table.raw(spec.left.columns[0])
        order = [x for x in read_labels(column, "").categories if x in (labels.no, labels.yes)]
        if not isinstance(column, pd.Categorical):
            order.sort(key=str.casefold)
        if sorted(order, key=lambda label: label.casefold() in _PLAIN_YES)[1] != labels.yes:
            return _refitted(f"counted {labels.no!r} as 1 and {labels.yes!r} as 0")
    if rows > len(spec.table) and _has_transport_zeros(spec.arguments.sample_weights, spec.table):
        return _refitted("kept the rows whose weight is the 0 of a SAS transport file")
    return None


def _has_transport_zeros(weights: Any, table: Table) -> bool:
    if weights is None:
        return False
    column = table.source[weights] if isinstance(weights, str) else pd.Series(np.ravel(weights))
    return holds_numbers(column) and bool(is_transport_zero(column).any())


def _refitted(fault: str) -> Note:
    text = (
        f"The release that saved this fit {fault}. That is corrected, and the model fitted again."
    )
    return Note(text, DataWarning)
