"""Coverage of the ready-made quantities: python -m tests.studies.quantities

log y = 1 + x/2 + 0.3 d + 0.2 x d + e. x is uniform on (-1, 1), d is more often 1 where x is high,
and y is seen with probability expit(0.3 + x - d/2).
"""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import marreg
from tests.studies.common import Study, coverage_cell, print_table

ROWS, CLUSTER_SIZE, SPREAD = 1000, 10, 0.4
GRID = np.linspace(1.5, 7, 20)


def mean_function(x, d):
    return 1 + x / 2 + 0.3 * d + 0.2 * x * d


def generate(rng, clustered=False, weighted=False):
    def normal():
        own = rng.normal(size=ROWS)
        shared = np.repeat(rng.normal(size=ROWS // CLUSTER_SIZE), CLUSTER_SIZE)
        return 0.3**0.5 * shared + 0.7**0.5 * own if clustered else own

    level = special.ndtr(normal())
    # A weighted sample draws x with density (2 + x) / 4, and weights it back to uniform.
    x = np.sqrt(1 + 8 * level) - 2 if weighted else 2 * level - 1
    d = 1 * (rng.random(ROWS) < special.expit(x))
    y = np.exp(mean_function(x, d) + SPREAD * normal())
    seen = rng.random(ROWS) < special.expit(0.3 + x - d / 2)
    columns = {"y": np.where(seen, y, np.nan), "x": x, "d": d, "w": 1 / (2 + x)}
    return pd.DataFrame({**columns, "c": np.arange(ROWS) // CLUSTER_SIZE})


def true_values():
    """Given x and d, y is lognormal, so one quadrature gives everything."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x, d = np.tile(nodes, 2), np.repeat([0, 1], 60)
    mass = np.tile(weights / 2, 2) * special.expit((2 * d - 1) * x)
    centre = mean_function(x, d)
    level = np.exp(centre + SPREAD**2 / 2)
    mean = mass @ level
    variance = mass @ np.exp(2 * centre + 2 * SPREAD**2) - mean**2

    def cdf(t, mass=mass):
        return mass @ special.ndtr((np.log(t) - centre) / SPREAD) / mass.sum()

    def quantile(q, mass=mass):
        return optimize.brentq(lambda t: cdf(t, mass) - q, 0.01, 100)

    above = stats.norm.cdf((centre[:, None] + SPREAD**2 - centre) / (SPREAD * 2**0.5))
    treated, untreated = (np.exp(mean_function(x, value) + SPREAD**2 / 2) for value in (1, 0))
    truth = {
        "mean": mean,
        "variance": variance,
        "median": quantile(0.5),
        "90th percentile": quantile(0.9),
        "Gini coefficient": (mass * level) @ (2 * above - 1) @ mass / mean,
        "correlation with x": mass @ (x * level) / np.sqrt(variance / 3),
        "difference of group medians": quantile(0.5, mass * d) - quantile(0.5, mass * (1 - d)),
        "treatment contrast": mass @ (treated - untreated),
    }
    return truth, np.array([cdf(t) for t in GRID])


def quantities(res):
    def second_less_first(params):
        return params.iloc[1] - params.iloc[0]

    return {
        "mean": res.mean(),
        "variance": res.var(),
        "median": res.quantile(0.5),
        "90th percentile": res.quantile(0.9),
        "Gini coefficient": res.gini(),
        "correlation with x": res.correlation("x"),
        "difference of group medians": res.quantile(0.5, by="d").transform(second_less_first),
        "treatment contrast": res.mean(at={"d": [0, 1]}).transform(second_less_first),
    }


def coverage(study):
    (truth, curve), columns = true_values(), {}
    designs = {
        "simple": (False, False),
        "clustered": (True, False),
        "weighted": (False, True),
        "both": (True, True),
    }
    for name, (clustered, weighted) in designs.items():

        def analyse(data, clustered=clustered, weighted=weighted):
            model = marreg.MARNonlinearRegression(
                "np.log(y) ~ x * d", data=data, sample_weights="w" if weighted else None
            )
            res = (
                model.fit(cov_type="cluster", cov_kwds={"groups": "c"})
                if clustered
                else model.fit()
            )
            band = res.cdf(GRID).conf_int(simultaneous=True)
            # The band covers when this interval holds 0.
            margins = {"ci_lower": (band[0] - curve).max(), "ci_upper": (band[1] - curve).min()}
            table = pd.DataFrame({"estimate": 0.0, **margins}, ["band"])
            return {**quantities(res), "band over 20 points": table}

        def draw(rng, clustered=clustered, weighted=weighted):
            return generate(rng, clustered, weighted)

        results = study.run(draw, analyse, {**truth, "band": 0.0}, 2000)
        columns[name] = results.summary_frame()["coverage"].droplevel(1)
    table = pd.DataFrame(columns)
    print_table(
        ["quantity", *table], [[key, *map(coverage_cell, row)] for key, row in table.iterrows()]
    )


if __name__ == "__main__":
    Study(__doc__, seed=4).main(coverage)
