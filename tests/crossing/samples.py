"""The made-up survey that every combination analyses."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

STRATA, PSUS, PSU_SIZE, SITES = 8, 16, 20, 8
ROWS = PSUS * PSU_SIZE


@dataclass(frozen=True)
class Sample:
    """The data, and how they write the two arms."""

    data: pd.DataFrame
    control: object
    treated: object

    def written(self, condition):
        """A condition such as "arm == {treated}", in this sample's labels."""
        return condition.format(control=repr(self.control), treated=repr(self.treated))

    def meets(self, condition):
        if condition is None:
            return np.ones(len(self.data), dtype=bool)
        return self.data.eval(self.written(condition), engine="python").to_numpy()

    def with_columns(self, **columns):
        return replace(self, data=self.data.assign(**columns))

    def with_nothing_missing(self):
        return self.with_columns(y=self.data["whole"])

    def shuffled(self):
        return replace(self, data=self.data.sample(frac=1, random_state=0))


@cache
def covariates(seed):
    """The arms differ in x and in how many respond, so that taking the wrong one shows."""
    rng = np.random.default_rng(seed)
    psu, site = np.arange(ROWS) // PSU_SIZE, rng.permutation(ROWS) % SITES
    x, z = rng.normal(size=(2, ROWS))
    arm = (rng.random(ROWS) < expit(0.4 * x)).astype(int)
    chance = expit(0.6 + 0.9 * arm + 0.4 * x + 0.3 * np.cos(2 * site))
    responds = rng.random(ROWS) < chance
    is_adverse = rng.random(ROWS) < np.where(arm == 1, 0.9, 0.1)
    columns = {
        "x": x,
        "z": z,
        "arm": arm,
        "site": site,
        "region": rng.permutation(ROWS) % 2,
        "stratum": psu // 2,
        "psu": psu,
        "unequal": rng.uniform(10, 30, ROWS) * (1 + psu // 2 % 2),
        "spread": np.exp(0.2 * x),
        "chance": chance,
        "responds": responds,
        "reason": np.where(responds, "completed", np.where(is_adverse, "adverse", "moved")),
        "signal": 0.4 * arm + x * (0.5 + 0.1 * np.cos(2 * site)) + 0.1 * z,
    }
    return pd.DataFrame(columns)


@cache
def make_sample(seed, response, recode):
    """`response` draws y from the signal, and `recode` gives a column of numbers other labels."""
    data = covariates(seed)
    whole = pd.Series(response(data["signal"].to_numpy(), np.random.default_rng([seed, 1])))
    labels = {name: recode(data[name]) for name in ("arm", "region")}
    # Where no result is listed by level, the levels' order may change too.
    for name in ("site", "stratum", "psu"):
        reordered = data[name] * 3 % data[name].nunique()
        labels[name] = recode(data[name] if recode is as_numbers else reordered)
    control, treated = recode(pd.Series([0, 1])).tolist()
    data = data.assign(
        whole=whole.astype(float), y=whole.where(data["responds"]), psu_number=data["psu"], **labels
    )
    return Sample(data, control, treated)


def as_numbers(column):
    return column
