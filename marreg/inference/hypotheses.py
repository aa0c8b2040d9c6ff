"""Tests of linear constraints, returned as statsmodels returns them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import patsy
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from marreg._notes import Note, warn_of
from marreg._typing import Floats
from marreg.exceptions import InferenceWarning
from marreg.inference.covariance import StandardErrors
from marreg.inference.intervals import t_ratios
from marreg.inference.sampling_design import SamplingDesign
from marreg.inference.share_intervals import ShareErrors

_ROUNDING = 1e-4  # in standard errors
_FEW_EVENTS = Note(
    "A constraint involves a share with few events, whose standard error is too rough for a Wald "
    "test. Use t_test(), which allows for few events, on one constraint at a time.",
    InferenceWarning,
)


def linear_constraints(constraints: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q of R params = q, from strings, a matrix, or the pair (R, q)."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        reason = getattr(error, "message", error)
        raise ValueError(
            f"Could not read the constraint {constraints!r}: {reason}. Write it in the names "
            f"{list(names)[:10]}, or give a matrix with a column for each."
        ) from error
    return np.asarray(parsed.coefs, dtype=float), np.ravel(parsed.constants).astype(float)


def require_consistent(matrix: Floats, null: Floats) -> None:
    nearest = matrix @ np.linalg.lstsq(matrix, null, rcond=None)[0]
    if np.abs(nearest - null).max() > 1e-8 * np.abs(null).max():
        raise ValueError(
            "The constraints contradict each other. Test them separately, with t_test."
        )


def t_test(effect: Floats, errors: StandardErrors, null: Floats, df: Floats) -> ContrastResults:
    std_errs = errors.std_errs
    ratios = t_ratios(effect - null, std_errs)
    if np.isfinite(df).any():
        test = ContrastResults(effect=effect, t=ratios, sd=std_errs, df_denom=df.squeeze()[()])
    else:
        test = ContrastResults(effect=effect, statistic=ratios, sd=std_errs, distribution="norm")
    if isinstance(errors, ShareErrors) and errors.has_few_events.any():
        return _FewEventsTest(test, replace(errors, usual=StandardErrors(std_errs, df)), null)
    return test


class _FewEventsTest(ContrastResults):
    """statsmodels' t test, with the p-values and intervals of shares that few events inform."""

    def __init__(self, test: ContrastResults, errors: ShareErrors, null: Floats) -> None:
        self.__dict__.update(vars(test))
        self._errors = errors
        self.pvalue = np.squeeze(errors.p_values(test.statistic, null))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        columns = self._errors.columns(self.effect, alpha)
        return np.column_stack([columns["ci_lower"], columns["ci_upper"]])


def warn_of_few_events(errors: StandardErrors) -> None:
    """Warn if a constraint involves few events, for which a Wald test cannot allow."""
    if isinstance(errors, ShareErrors) and (errors.table.rarity == 1).any():
        warn_of([_FEW_EVENTS])


def wald_test(
    effect: Floats, cov: Floats, null: Floats, df: float, design: SamplingDesign
) -> ContrastResults:
    """F with `df` in the denominator, or chi-squared if that is infinite."""
    std_errs = np.sqrt(np.maximum(np.diag(cov), 0.0))
    if not np.all(std_errs > 0):
        raise ValueError(
            "A constraint has no standard error, so it cannot be tested. Leave it out."
        )
    variances, directions = np.linalg.eigh(cov / np.outer(std_errs, std_errs))
    kept = variances > 1e-14 * variances.max()  # repeated constraints count once
    rotated = directions.T @ ((effect - null) / std_errs)
    statistic, rank = float(np.sum(rotated[kept] ** 2 / variances[kept])), int(kept.sum())
    if np.linalg.norm(rotated[~kept]) > _ROUNDING * np.sqrt(1 + rotated @ rotated):
        statistic = np.nan  # it would depend on how the constraints are written
        warn_of([_too_little_rank(rank, len(effect), design)])
    elif design.unit != "rows":
        warn_of(_too_many_constraints(rank, design.degrees_of_freedom(df), design))
    if np.isfinite(df):
        return ContrastResults(F=statistic / rank, df_denom=df, df_num=rank)
    return ContrastResults(
        statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
    )


def _too_little_rank(rank: int, count: int, design: SamplingDesign) -> Note:
    text = (
        f"The covariance of these {count} constraints has rank {rank}, so they cannot be tested "
        f"jointly, and the result is NaN. Either too few {design.unit} inform them, or the "
        "estimates obey an identity that the constraints contradict. Test fewer at a time."
    )
    return Note(text, InferenceWarning)


def _too_many_constraints(rank: int, df: float, design: SamplingDesign) -> list[Note]:
    """A warning if the constraints are so many that the test rejects too often.

    The statistic is referred to F(k, df), but like Hotelling's it is a multiple of another F.
    """
    left = max(df - rank + 1, 1)
    size = special.fdtrc(rank, left, special.fdtri(rank, df, 0.95) * left / df)
    text = (
        f"{rank} constraints are many for the {df:.0f} degrees of freedom that the {design.unit} "
        f"give: at the 5% level, this test rejects about {size:.0%} of true hypotheses. Test fewer "
        "at a time."
    )
    return [Note(text, InferenceWarning)] if size > 0.1 else []
