"""Seeded replications through joblib, which agree to rounding for any number of workers."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np

from marreg._notes import collected_warnings
from marreg._progress import progress

Value = TypeVar("Value")

_FEWEST_BATCHES = 20  # enough for a progress bar to move
_BLAS_OWNER = threading.Lock()


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    value: Value | None  # None if the run failed
    failure: str | None
    warnings: list[str]  # the classes of marreg's warnings


def replicate(
    run: Callable[[np.random.Generator], Value], reps: int, rng: Any, n_jobs: int | None, label: str
) -> list[Outcome[Value]]:
    """The outcomes of `reps` runs, each with its own random stream."""
    if not isinstance(reps, Integral) or reps < 2:
        raise ValueError(f"reps must be a whole number, 2 or more; got {reps!r}.")
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    return for_each(functools.partial(_seeded, run, entropy), reps, n_jobs, label)


def _seeded(run: Callable[[np.random.Generator], Value], entropy: list[int], number: int) -> Value:
    return run(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))


def for_each(
    run: Callable[[int], Value], reps: int, n_jobs: int | None, label: str
) -> list[Outcome[Value]]:
    """run(0), run(1) and so on. Numerical failures are recorded, and bugs raised."""
    import joblib
    from joblib.parallel import MultiprocessingBackend, get_active_backend

    count = min(reps, max(_FEWEST_BATCHES, 4 * joblib.effective_n_jobs(n_jobs)))
    batches = [range(reps * k // count, reps * (k + 1) // count) for k in range(count)]
    if isinstance(get_active_backend()[0], MultiprocessingBackend):
        run = joblib.wrap_non_picklable_objects(run)  # plain pickle refuses lambdas
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = joblib.Parallel(n_jobs)
    with _one_blas_thread():  # for workers that are threads, from the first batch to the last
        finished = parallel(joblib.delayed(_run_batch)(run, batch) for batch in batches)
        return [outcome for batch in progress(finished, count, label) for outcome in batch]


def _run_batch(run: Callable[[int], Value], numbers: Sequence[int]) -> list[Outcome[Value]]:
    with _one_blas_thread():
        return [_run_one(run, number) for number in numbers]


def _run_one(run: Callable[[int], Value], number: int) -> Outcome[Value]:
    value, failure = None, None
    with collected_warnings() as notes:
        try:
            value = run(number)
        except (ValueError, ArithmeticError) as error:
            failure = f"{type(error).__name__}: {error}"
    return Outcome(
        value, failure, sorted({note.category.__name__ for note in notes if note.category})
    )


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit belongs to the process, so one thread at a time sets and restores it.

    A second thread would take the first one's limit for the user's, and leave it in place.
    """
    if not _BLAS_OWNER.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _BLAS_OWNER.release()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
