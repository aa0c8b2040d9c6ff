"""The outcome of one check, and what all checks share."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from marreg._typing import Rows

# Up to five tests can raise a caution, so each is held well below 5%.
FAILING_LEVEL = 0.01
# A smaller correlation with the covariates is no fault, however significant.
MATERIAL_EFFECT = 0.05
# This many rows show a material effect by seven standard errors, so more would add nothing.
MOST_ROWS = 20_000


@dataclass(frozen=True)
class Test:
    """An F test. `effect` is the correlation that it measured, less what chance gives."""

    statistic: float
    df: int
    pvalue: float
    effect: float

    @property
    def fails(self) -> bool:
        return self.pvalue < FAILING_LEVEL and self.effect > MATERIAL_EFFECT


@dataclass(frozen=True)
class RuleOfThumb:
    """A measurement with a rule of thumb in the place of a p-value."""

    value: float
    fails: bool
    text: str


@dataclass(frozen=True)
class NotApplicable:
    reason: str
    fails = False
    pvalue = math.nan


Check = Test | RuleOfThumb | NotApplicable


@functools.lru_cache(maxsize=8)
def examined(rows: int) -> Rows:
    """All rows, or a fixed random draw of them.

    Taking every k-th could fall in step with a panel's waves.
    """
    if rows <= MOST_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))
