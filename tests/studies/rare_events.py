"""Coverage for shares and mean counts with 0.5 to 20 expected events, and for contrasts.

    python -m tests.studies.rare_events --runs 600

A run has a group for each number of expected events among its respondents, and a common group.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import optimize, special

import marreg
from tests.studies.common import flagged, print_table

EVENTS = (0.5, 1, 2, 5, 10, 15, 20)
ROWS, PSUS, SLOPE, SPREAD = 240, 40, 0.5, 0.4  # rows a group; the slope in x; the PSUs' effects
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
MASSES = MASSES / MASSES.sum()


def response_chance(x):
    return special.expit(0.9 + 0.7 * x)


def risk(level, spread, among=np.ones_like):
    """P(level + SLOPE x + e > 0) times the chance to be `among` those counted."""
    chances = special.ndtr((level + SLOPE * NODES) / np.hypot(1, spread))
    return MASSES @ (chances * among(NODES))


def levels_for(spread):
    def level(events):
        return optimize.brentq(lambda a: ROWS * risk(a, spread, response_chance) - events, -9, 9)

    return np.array([level(events) for events in (*EVENTS, 60)])


def sample(rng, levels, spread):
    """The count k has the mean P(y > 0). The weights have a design effect of about 1.3."""
    g = np.repeat(np.arange(len(levels)), ROWS)
    x, psu = rng.normal(size=len(g)), rng.integers(PSUS, size=len(g))
    signal = levels[g] + SLOPE * x + spread * rng.normal(size=PSUS)[psu]
    y, k = signal + rng.normal(size=len(g)), rng.poisson(special.ndtr(signal))
    y, k = np.where(rng.random(len(g)) < response_chance(x), [y, k], np.nan)
    design = {"psu": psu, "stratum": psu // 2, "w": rng.lognormal(0, 0.5, len(g))}
    return pd.DataFrame({"y": y, "k": k, "x": x, "g": g, **design})


def analyses(data, is_survey):
    """The name of each, with its shares by group. The last model leaves the groups out."""
    weights = {"sample_weights": "w"} if is_survey else {}
    design = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "psu": "psu"}}
    options = {"check": False, **(design if is_survey else {})}
    model = marreg.MARNonlinearRegression("y ~ x + C(g)", data, **weights)
    res = model.fit("ols", **options)
    for name in ("full", "partial", "ipw", "aipw", "balanced"):
        yield f"y <= 0, {name}", res.cdf(0, by="g", estimator=name), True
    for title, left, family in (("count", "k", "poisson"), ("yes/no", "I(y > 0)", "binomial")):
        model = marreg.MARNonlinearRegression(f"{left} ~ x + C(g)", data, family=family, **weights)
        res = model.fit(**options)
        yield f"{title}, full", res.mean(by="g"), False
        if family == "poisson":
            yield f"{title}, balanced", res.mean(by="g", estimator="balanced"), False
    model = marreg.MARNonlinearRegression("I(y > 0) ~ x", data, family="binomial", **weights)
    res = model.fit(**options)
    for name in ("hajek", "balanced"):
        yield f"yes/no, {name}", res.mean(by="g", estimator=name), False


def covers(result, truth):
    """NaN where there is no estimate, as for a ratio without events."""
    lower, upper = result.conf_int().to_numpy().T
    return np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))


def study(runs, rng, is_survey):
    spread = SPREAD if is_survey else 0.0
    levels, found, outside = levels_for(spread), defaultdict(list), 0
    risks = np.array([risk(level, spread) for level in levels])
    odds, base = risks / (1 - risks), EVENTS.index(5)
    truths = {"difference": risks - risks[base], "ratio": risks / risks[base]}
    truths["odds_ratio"] = odds / odds[base]
    for _ in range(runs):
        for name, shares, is_flipped in analyses(sample(rng, levels, spread), is_survey):
            found[name].append(covers(shares, 1 - risks if is_flipped else risks)[:-1])
            limits = shares.conf_int().to_numpy()[:-1]
            outside += int(np.sum((limits < 0) | (limits > 1)))
        for kind, truth in truths.items():
            try:
                covered = covers(shares.contrast(kind=kind, reference=base), np.delete(truth, base))
            except marreg.UnavailableError:
                continue
            found[f"{kind} against 5 events"].append(np.insert(covered[:-1], base, np.nan))
    print(f"\n{'Survey' if is_survey else 'Simple sample'}: {outside} limits outside 0 to 1\n")
    rows = [
        [name, *("" if np.isnan(c) else flagged(f"{c:.3f}", c >= 0.93) for c in np.nanmean(v, 0))]
        for name, v in found.items()
    ]
    print_table(["expected events", *map(str, EVENTS)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--seed", type=int, default=21)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for number, is_survey in enumerate((False, True)):
        study(given.runs, np.random.default_rng([given.seed, number]), is_survey)
