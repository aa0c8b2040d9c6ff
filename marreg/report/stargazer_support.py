"""Stargazer's view of marreg's results. summary_col and maketables need no help."""

import math
from typing import Any


def register_with_stargazer(results_class: type) -> None:
    """Stargazer's reader for statsmodels sums the residuals, which are NaN where Y is missing."""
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
