"""Runs outside `monte_carlo`, which switches the checks off and gives every rival as many runs."""

import pickle
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import marreg
from tests.studies.common import Study


class PairedStudy(Study):
    """Run r of a design has the same draw whatever analyses it, so that rivals can be paired."""

    def __init__(self, description, seed):
        super().__init__(description, seed)
        self.known = {}

    def add_arguments(self, parser):
        parser.add_argument("--cache", type=Path, help="keeps the runs; empty it if code changes")

    def replicate(self, name, draw, analyse, runs):
        """A row for each run that did not fail, from the dict that `analyse` returns."""
        runs = max(round(runs * self.options.scale), 1)
        key = f"{self.options.seed} {name} {analyse.__name__}"
        if key not in self.known:
            rows = self._rows(key, name, draw, analyse, runs)
            done = {run: row for run, row in enumerate(rows) if row is not None}
            self.runs, self.failed = self.runs + runs, self.failed + runs - len(done)
            self.known[key] = pd.DataFrame(list(done.values()), list(done))
        return self.known[key]

    def _rows(self, key, name, draw, analyse, runs):
        file = self.options.cache and self.options.cache / f"{key}.pickle"
        rows = pickle.loads(file.read_bytes()) if file and file.exists() else []
        if len(rows) < runs:
            seed = [self.options.seed, zlib.crc32(name.encode())]
            rows += Parallel(self.options.jobs)(
                delayed(_run)(draw, analyse, [*seed, run]) for run in range(len(rows), runs)
            )
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(pickle.dumps(rows))
        return rows[:runs]


def _run(draw, analyse, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return analyse(draw(np.random.default_rng(seed)))
        except (marreg.IdentificationError, marreg.UnavailableError):  # a level with no response
            return None


def entries(names, estimate, lower=np.nan, upper=np.nan, **more):
    """Columns such as "mean lower", for one or several quantities."""
    fields = {"estimate": estimate, "lower": lower, "upper": upper, **more}
    return {
        f"{name} {field}": float(value)
        for field, values in fields.items()
        for name, value in zip(names, np.broadcast_to(values, len(names)), strict=True)
    }


def reported(names, call, *args, **options):
    """The entries of a result, and whether the call raised a warning of the model or of overlap."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    raised = {warning.category for warning in caught}
    return entries(
        names,
        result.estimate,
        *np.asarray(result.conf_int()).T,
        warned=marreg.ModelWarning in raised,
        unmatched=marreg.OverlapWarning in raised,
    )


def covered(runs, name, truth):
    """A missing interval counts as a miss."""
    return (runs[f"{name} lower"] <= truth) & (truth <= runs[f"{name} upper"])


def squared_errors(runs, name, truth):
    return (runs[f"{name} estimate"] - truth) ** 2


def log_error_ratio(top, bottom):
    """Of root mean squared errors, on shared runs; and each run's share of its error."""
    top, bottom = top.dropna().align(bottom.dropna(), join="inner")
    shares = (top / top.mean() - bottom / bottom.mean()) / (2 * len(top))
    return np.log(top.mean() / bottom.mean()) / 2, shares


def ratio_cell(log_ratio, shares, digits=2):
    ratio = np.exp(log_ratio)
    if ratio >= 100:
        return f"{ratio:,.0f}"
    return f"{ratio:.{digits}f} ({ratio * np.linalg.norm(shares):.{digits}f})"
