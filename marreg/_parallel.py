"""Seeded replications through joblib, with the same results for any number of workers."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np

from marreg._notes import collected_warnings
from marreg._progress import progress

Value = TypeVar("Value")

_FEWEST_BATCHES = 20  # enough for a progress bar to move


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    value: Value | None  # None if the run failed
    failure: str | None
    warnings: list[str]  # the classes of marreg's warnings


def replicate(
    run: Callable[[np.random.Generator], Value], reps: int, rng: Any, n_jobs: int | None, label: str
) -> list[Outcome[Value]]:
    """Each run has its own random stream. Numerical failures are recorded, and bugs raised."""
    import joblib

    if not isinstance(reps, Integral) or reps < 2:
        raise ValueError(f"reps must be a whole number, 2 or more; got {reps!r}.")
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    count = min(reps, max(_FEWEST_BATCHES, 4 * joblib.effective_n_jobs(n_jobs)))
    batches = [range(reps * k // count, reps * (k + 1) // count) for k in range(count)]
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = joblib.Parallel(n_jobs)
    # Workers that are threads share the limit, and would restore it in any order.
    with _libraries().limit(limits=1):
        finished = parallel(joblib.delayed(_run_batch)(run, entropy, batch) for batch in batches)
        return [outcome for batch in progress(finished, count, label) for outcome in batch]


def _run_batch(
    run: Callable[[np.random.Generator], Value], entropy: list[int], numbers: Sequence[int]
) -> list[Outcome[Value]]:
    # The number of BLAS threads changes the order of sums, and with it the last digits.
    with _libraries().limit(limits=1):
        return [_run_one(run, np.random.SeedSequence(entropy, spawn_key=(k,))) for k in numbers]


def _run_one(
    run: Callable[[np.random.Generator], Value], seed: np.random.SeedSequence
) -> Outcome[Value]:
    value, failure = None, None
    with collected_warnings() as notes:
        try:
            value = run(np.random.default_rng(seed))
        except (ValueError, ArithmeticError) as error:
            failure = f"{type(error).__name__}: {error}"
    return Outcome(
        value, failure, sorted({note.category.__name__ for note in notes if note.category})
    )


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
