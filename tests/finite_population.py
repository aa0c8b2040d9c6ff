"""A population of households in PSUs within strata, and samples from it."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

STRATA, HOUSEHOLDS = 15, 20


@cache
def population():
    """Strata hold 60 to 200 PSUs of 20 to 40 households. Log income is not linear in age."""
    rng = np.random.default_rng(0)
    counts = np.linspace(60, 200, STRATA).astype(int)
    stratum = np.repeat(np.arange(STRATA), counts)
    psu = np.repeat(np.arange(len(stratum)), rng.integers(20, 41, len(stratum)))
    size, level = len(psu), stratum[psu] / STRATA
    school = 11 + 3 * level + rng.normal(0, 0.7, len(stratum))[psu] + rng.normal(0, 2, size)
    age = rng.uniform(20, 70, size)
    log_income = (
        2 + 0.08 * school + 0.3 * level - ((age - 50) / 40) ** 2
        + rng.normal(0, 0.12, len(stratum))[psu] + rng.normal(0, 0.4, size)
    )  # fmt: skip
    columns = {"stratum": stratum[psu], "psu": psu, "N": counts[stratum[psu]]}
    return pd.DataFrame({**columns, "school": school, "age": age, "income": np.exp(log_income)})


def draw(rng, per_stratum=2, hidden=True):
    """PSUs without replacement, then 20 households of each. About 30% withhold their income."""
    households = population()
    psu, stratum = households["psu"].to_numpy(), households["stratum"].to_numpy()
    sizes = np.bincount(psu)
    starts = np.cumsum(sizes) - sizes
    chosen = [
        rng.choice(np.flatnonzero(stratum[starts] == each), per_stratum, replace=False)
        for each in range(STRATA)
    ]
    rows = [starts[k] + rng.choice(sizes[k], HOUSEHOLDS, replace=False) for k in np.ravel(chosen)]
    data = households.iloc[np.concatenate(rows)].reset_index(drop=True)
    data["w"] = data["N"] / per_stratum * sizes[data["psu"]] / HOUSEHOLDS
    data["psu"] = data.index // HOUSEHOLDS % per_stratum  # numbered within strata, as files do
    if hidden:
        answers = expit(1 - (data["school"] - 12.5) / 4 + (data["age"] - 45) / 40)
        data["income"] = data["income"].where(rng.random(len(data)) < answers)
    return data


def half_samples(data, rho=0.0):
    """Balanced repeated replication for two PSUs a stratum, with Fay's coefficient."""
    signs = hadamard(16)[:, 1:].T[data["stratum"]] * (2 * data[["psu"]].to_numpy() - 1)
    return data[["w"]].to_numpy() * (1 + (1 - rho) * signs)


def jackknife(data):
    """The options for leaving out one PSU at a time, within strata."""
    count = data["psu"].max() + 1
    unit, left_out = (data["stratum"] * count + data["psu"]).to_numpy(), np.arange(STRATA * count)
    same_stratum = unit[:, None] // count == left_out // count
    factors = np.where(same_stratum, count / (count - 1) * (unit[:, None] != left_out), 1.0)
    return {"replicate_weights": data[["w"]].to_numpy() * factors, "scale": (count - 1) / count}
