"""What summary_col, Stargazer and maketables need to show marreg's results."""

import math
import sys
from dataclasses import dataclass
from typing import Any

from marreg._notes import outside_caller, package_of


@dataclass(frozen=True)
class TableLabels:
    """What they read from the `model` of a result."""

    endog_names: str
    exog_names: list[str]


def is_read_by_maketables() -> bool:
    """Whether maketables is the caller, which needs labels even on a fit from arrays.

    It takes any object with params, bse and pvalues for one of statsmodels' labelled results,
    before it looks at a registered extractor or at its own plug-in methods.
    """
    return "maketables" in sys.modules and package_of(outside_caller()[0]) == "maketables"


def register_with_stargazer(results_class: type) -> None:
    """Register our own reader: Stargazer's sums the residuals, which are NaN where Y is missing."""
    try:
        from stargazer.stargazer import RESULTS_CLASSES
    except ImportError:
        return
    RESULTS_CLASSES[results_class] = _stargazer_data


def _stargazer_data(results: Any) -> dict[str, Any]:
    table, scale = results.summary_frame(), getattr(results, "scale", None)
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["estimate"],
        "cov_std_err": table["std_err"],
        "p_values": table["pvalue"],
        "conf_int_low_values": table["ci_lower"],
        "conf_int_high_values": table["ci_upper"],
        "nobs": results.nobs,
        "resid_std_err": None if scale is None else math.sqrt(scale),
        "degree_freedom_resid": getattr(results, "df_resid", None),
        **dict.fromkeys(("r2", "r2_adj", "f_statistic", "f_p_value", "degree_freedom")),
    }
