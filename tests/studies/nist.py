"""NIST's nonlinear regression problems through marreg, scipy and lmfit.

    MARREG_REFERENCE_DATA=<folder> python -m tests.studies.nist

The folder's nist/ holds a CSV file for each problem, and certified.json with the formulas, the
starts and the certified values. All but the tuned least_squares run with their default settings.
"""

import json
import os
import platform
import sys
import time
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit, least_squares

from marreg import MARNonlinearRegression

STARTS = ("start1", "start2")


@dataclass(frozen=True)
class Problem:
    name: str
    data: pd.DataFrame
    certified: dict

    @property
    def names(self):
        return list(self.certified["params"])

    def vector(self, key):
        return np.array([self.certified[key][name] for name in self.names])

    def arrays(self):
        """The response, the covariates, and the curve as func(params, exog)."""
        left, right = (compile(side.strip(), self.name, "eval") for side in self.formula.split("~"))
        names, columns = self.names, self.data.columns.drop("y").tolist()

        def func(params, exog):
            scope = dict(zip(names + columns, [*params, *exog.T], strict=True))
            return eval(right, {"np": np}, scope)

        response = eval(left, {"np": np, "y": self.data["y"].to_numpy(float)})
        return response, self.data[columns].to_numpy(float), func

    @property
    def formula(self):
        return self.certified["formula"]

    def reaches_minimum(self, params):
        """Whether the sum of squares is the certified one to 6 digits.

        Lanczos1's residuals are rounding error, so the last digit of the response is allowed too.
        """
        y, exog, func = self.arrays()
        length, certified = np.linalg.norm(y - func(params, exog)), self.certified["rss"] ** 0.5
        return bool(abs(length - certified) <= 5e-7 * certified + 1e-15 * np.linalg.norm(y))


def load_problems(folder):
    certified = json.loads((Path(folder) / "nist" / "certified.json").read_text())
    return {
        name: Problem(name, pd.read_csv(Path(folder) / "nist" / f"{name}.csv"), entry)
        for name, entry in certified.items()
    }


def digits(found, certified):
    """The fewest correct digits in any entry, up to the 11 that NIST certifies."""
    error = np.max(np.abs(np.asarray(found, dtype=float) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0


def _estimates(model):
    result = model.fit(theta_method="ols", cov_type="nonrobust")
    return np.asarray(result.params), np.asarray(result.bse)


def marreg_formula(problem, start):
    if start is None:
        options = {"param_names": problem.names}
    else:
        options = {"start_params": dict(zip(problem.names, start, strict=True))}
    return _estimates(MARNonlinearRegression.from_formula(problem.formula, problem.data, **options))


def marreg_black_box(problem, start):
    y, exog, func = problem.arrays()
    options = {"param_names": problem.names} if start is None else {"start_params": start}
    return _estimates(MARNonlinearRegression(y, exog, func=func, **options))


def scipy_curve_fit(problem, start):
    y, exog, func = problem.arrays()
    start = np.ones(len(problem.names)) if start is None else start
    params, covariance = curve_fit(lambda x, *p: func(p, x), exog, y, start)
    return params, np.sqrt(covariance.diagonal())


def scipy_tuned(problem, start):
    """least_squares with tolerances at rounding level, and exact derivatives by complex steps."""
    y, exog, func = problem.arrays()
    start = np.ones(len(problem.names)) if start is None else start

    def jacobian(params):
        steps = 1e-30j * np.eye(len(params))
        return np.column_stack([func(params + step, exog).imag / 1e-30 for step in steps])

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
    found = least_squares(lambda params: func(params, exog) - y, start, jacobian, **tight)
    scale = 2 * found.cost / (len(y) - len(start))
    return found.x, np.sqrt(scale * np.sum(np.linalg.pinv(found.jac, 0) ** 2, axis=1))


def lmfit_minimize(problem, start):
    import lmfit

    y, exog, func = problem.arrays()
    start = np.ones(len(problem.names)) if start is None else start
    initial = lmfit.create_params(**dict(zip(problem.names, start, strict=True)))
    found = lmfit.minimize(lambda p: func([q.value for q in p.values()], exog) - y, initial).params
    return np.array([[p.value, p.stderr] for p in found.values()], dtype=float).T


FITTERS = {
    "marreg, formula": marreg_formula,
    "marreg, black box": marreg_black_box,
    "curve_fit": scipy_curve_fit,
    "least_squares, tuned": scipy_tuned,
    "lmfit": lmfit_minimize,
}


def run(fitter, problem, start):
    """One fit's record; a fitter that gives up has no correct digits."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            params, bse = fitter(problem, None if start == "none" else problem.vector(start))
        except (RuntimeError, ValueError):
            params = bse = np.full(len(problem.names), np.nan)
        return {
            "seconds": time.process_time() - began,
            "searched": any(w.category.__name__ == "FallbackWarning" for w in caught),
            "params": digits(params, problem.vector("params")),
            "bse": digits(bse, problem.vector("bse")),
            "minimum": problem.reaches_minimum(params),
        }


def summarise(records):
    given, unaided = records[records["start"] != "none"], records[records["start"] == "none"]
    return {
        f"parameters to 6 digits, of {len(given)}": f"{(given['params'] >= 6).sum()}",
        "parameters to 4 digits": f"{(given['params'] >= 4).sum()}",
        "standard errors to 4 digits": f"{(given['bse'] >= 4).sum()}",
        "fewest digits in a parameter": f"{given['params'].min():.1f}",
        "starts that needed the search": f"{given['searched'].sum()}",
        "median milliseconds, with a start": f"{1000 * given['seconds'].median():.1f}",
        f"minimum with no start, of {len(unaided)}": f"{unaided['minimum'].sum()}",
        "median seconds, no start": f"{unaided['seconds'].median():.3f}",
        "most seconds, no start": f"{unaided['seconds'].max():.3f}",
    }


def main():
    folder = os.environ.get("MARREG_REFERENCE_DATA")
    if not folder:
        sys.exit("Set MARREG_REFERENCE_DATA to the folder that holds nist/.")
    records = pd.DataFrame(
        {"fitter": label, "problem": name, "start": start, **run(fitter, problem, start)}
        for name, problem in load_problems(folder).items()
        for label, fitter in FITTERS.items()
        for start in (*STARTS, "none")
    )
    versions = (f"{package} {version(package)}" for package in ("numpy", "scipy", "lmfit"))
    print(f"Python {platform.python_version()}, {', '.join(versions)}\n")
    table = {label: summarise(group) for label, group in records.groupby("fitter", sort=False)}
    print(pd.DataFrame(table).to_string())
    ours = records[records["fitter"].str.startswith("marreg")]
    short = (ours["start"] != "none") & ((ours["params"] < 6) | (ours["bse"] < 4))
    print("\nmarreg's misses:")
    print(ours[short | ~ours["minimum"]].round(1).to_string(index=False))


if __name__ == "__main__":
    main()
