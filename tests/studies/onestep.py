"""The one-step estimator's precision and coverage: python -m tests.studies.onestep"""

import warnings

import numpy as np
from scipy import integrate, stats

from marreg import MARNonlinearRegression
from tests.studies.common import Study, coverage_cell, flagged, print_table, ratio_of_means

# Each law of mean zero, and the most that the ratio may be with 200 cases.
LAWS = {
    "normal": (lambda rng, m: rng.normal(size=m), 1.03),
    "t, 10 df": (lambda rng, m: rng.standard_t(10, m), 1.02),
    "t, 3 df": (lambda rng, m: rng.standard_t(3, m), 0.62),
    "Laplace": (lambda rng, m: rng.laplace(size=m), 0.74),
    "gamma(3)": (lambda rng, m: rng.gamma(3, size=m) - 3, 0.58),
    "lognormal": (lambda rng, m: rng.lognormal(size=m) - np.exp(0.5), 0.08),
    "two normals": (lambda rng, m: rng.choice([-2, 2], m) + rng.normal(0, 0.7, m), 0.15),
    "contaminated": (lambda rng, m: rng.normal(size=m) * rng.choice([1, 5], m, p=[0.9, 0.1]), 0.45),
}
OTHER_LAWS = {
    "uniform": lambda rng, m: rng.uniform(-1, 1, m),
    "exponential": lambda rng, m: rng.exponential(size=m) - 1,
    "skew-normal(5)": lambda rng, m: (
        (5 * (np.abs(rng.normal(size=m)) - np.sqrt(2 / np.pi)) + rng.normal(size=m)) / np.sqrt(26)
    ),
}
# These are not an error added to the mean. Rounding a unit normal biases it by less than 1e-8.
OTHER_RESPONSES = {
    "rounded normal": lambda rng, mean: np.round(mean + rng.normal(size=len(mean))),
    "Poisson counts": lambda rng, mean: rng.poisson(mean),
}
DENSITIES = {
    "t, 3 df": stats.t(3).pdf,
    "two normals": lambda e: (stats.norm.pdf(e, -2, 0.7) + stats.norm.pdf(e, 2, 0.7)) / 2,
    "contaminated": lambda e: 0.9 * stats.norm.pdf(e) + 0.1 * stats.norm.pdf(e, 0, 5),
}
INTERCEPT, SLOPE = 3.0, 2.0


def compare(run, law, cases, reps, nonlinear=False):
    """The slope's mean squared error over least squares', with its error; and the coverages."""
    errors = {**{name: draw for name, (draw, _) in LAWS.items()}, **OTHER_LAWS}.get(law)
    respond = OTHER_RESPONSES.get(law, lambda rng, mean: mean + errors(rng, len(mean)))

    def generate(rng):
        x = rng.uniform(-1, 1, cases)
        mean = INTERCEPT * np.exp(SLOPE * x) if nonlinear else INTERCEPT + SLOPE * x
        return {"y": respond(rng, mean), "x": x}

    def analyse(data):
        if nonlinear:
            start = {"a": INTERCEPT, "b": SLOPE}
            model = MARNonlinearRegression("y ~ a * exp(b * x)", data=data, start_params=start)
        else:
            model = MARNonlinearRegression(data["y"], np.column_stack([np.ones(cases), data["x"]]))
        return {"onestep": model.fit(), "ols": model.fit("ols")}

    results = run(generate, analyse, {0: INTERCEPT, 1: SLOPE, "a": INTERCEPT, "b": SLOPE}, reps)
    squares = ((results.estimates - results.truth) ** 2).dropna()
    ratio = ratio_of_means(squares.iloc[:, 1], squares.iloc[:, 3])
    return ratio, results.summary_frame()


def precision_and_coverage(study):
    sizes = {50: 4000, 200: 8000, 1000: 4000}
    precision, coverage = [], []
    for law in [*LAWS, *OTHER_LAWS, *OTHER_RESPONSES]:
        target = LAWS.get(law, (None, np.inf))[1]
        precision.append([law, "" if np.isinf(target) else target])
        coverage.append([law])
        for cases, reps in sizes.items():
            (ratio, error), table = compare(study.run, law, cases, reps)
            most = {(50, "normal"): 1.05}.get((cases, law), target if cases == 200 else np.inf)
            precision[-1].append(flagged(f"{ratio:.3f} ± {error:.3f}", ratio <= most))
            intercept, slope, plain, _ = table["coverage"]
            cells = [coverage_cell(value, highest=0.97) for value in (slope, intercept)]
            coverage[-1] += [cells[0], f"{cells[1]} ({plain:.3f})"]
    print_table(["errors", "target at 200", *(f"{m:,} cases" for m in sizes)], precision)
    print()
    print_table(
        ["errors", *(f"{k}, {m:,}" for m in sizes for k in ("slope", "intercept"))], coverage
    )


def few_cases(study):
    (ratio, error), _ = compare(study.run, "normal", 25, 8000)
    print("Normal errors, 25 cases:", flagged(f"{ratio:.3f} ± {error:.3f}", ratio <= 1.05))


def fisher_information(density):
    def integrand(e):
        return ((density(e + 1e-5) - density(e - 1e-5)) / 2e-5) ** 2 / density(e)

    return integrate.quad(integrand, -20, 20, points=[-2, 0, 2])[0]


def near_the_bound(study):
    rows, cases = [], 5000
    for law, density in DENSITIES.items():
        slope = compare(study.run, law, cases, 6000)[1].iloc[1]
        bound = 3 / (cases * fisher_information(density))  # x has variance 1/3
        ratio = slope["mse"] / bound
        rows.append([law, flagged(f"{ratio:.3f} ± {slope['mse_mcse'] / bound:.3f}", ratio <= 1.1)])
    print_table(["errors", "mean squared error over the bound"], rows)


def nonlinear_model(study):
    rows = []
    for law in ("normal", "t, 3 df", "lognormal", "two normals"):
        (ratio, error), table = compare(study.run, law, 200, 2000, nonlinear=True)
        covered = [coverage_cell(value, highest=0.97) for value in table["coverage"].iloc[:2]]
        rows.append([law, f"{ratio:.3f} ± {error:.3f}", *covered])
    print_table(["errors", "ratio for b", "coverage of a", "coverage of b"], rows)


def fixed_effects(study):
    """A panel whose skewed errors are wider under the treatment, which biases the step."""
    unit, rows = np.repeat(np.arange(60), 8), []
    truth = {"treated": 1.0, "Intercept": 0.0, **{f"C(unit)[T.{k}]": k / 30 for k in range(1, 60)}}

    def analyse(data):
        model = MARNonlinearRegression("y ~ C(unit) + treated", data=data)
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
        return {"onestep": model.fit(**clusters), "ols": model.fit("ols", **clusters)}

    for ratio in (1, 1.3, 1.6, 2):

        def generate(rng, ratio=ratio):
            treated = 1.0 * (rng.random(len(unit)) < 0.4)
            errors = (rng.exponential(size=len(unit)) - 1) * ratio**treated
            y = unit / 30 + treated + errors
            return {"y": y, "treated": treated, "unit": unit}

        results = study.run(generate, analyse, truth, 200)
        stepped, plain = (results.estimates[name]["treated"] for name in ("onestep", "ols"))
        mse, error = ratio_of_means((stepped - 1) ** 2, (plain - 1) ** 2)
        kept = np.mean(np.abs(stepped - plain) > 1e-9)
        covered = coverage_cell(results.summary_frame()["coverage"]["onestep"]["treated"], 0.92, 1)
        rng = np.random.default_rng(study.options.seed)
        with warnings.catch_warnings(action="ignore"):
            notes = [analyse(generate(rng))["onestep"].summary().notes for _ in stepped]
        noted = np.mean([any("one-step" in note for note in each) for each in notes])
        rows.append([ratio, f"{kept:.2f}", f"{mse:.2f} ± {error:.2f}", covered, f"{noted:.2f}"])
    print_table(["treated errors' width", "steps kept", "ratio", "coverage", "noted"], rows)


if __name__ == "__main__":
    Study(__doc__, seed=2).main(
        precision_and_coverage, few_cases, near_the_bound, nonlinear_model, fixed_effects
    )
