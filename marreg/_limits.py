"""What a request may cost. docs/reference/limits.md lists every limit.

A request is refused before it starts if the arrays that it must hold cannot fit in the memory that
this process may use. Callers count only what is certain, so that nothing feasible is refused.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

MAX_PARAMETERS = 5_000
# Points on a curve, as for cdf(). More are allowed while points times rows stay within MAX_PAIRS.
MAX_POINTS = 10_000
# Pairs of a row and a point or residual, where each pair is visited: some minutes' work.
MAX_PAIRS = 5_000_000_000
# Rows times quantities, where a standard error needs each row's influence on each quantity.
MAX_INFLUENCE_VALUES = 100_000_000_000
# Points in the grid of sensitivity(), at each of which the quantity is estimated anew.
MAX_DELTAS = 100_000

_BYTES = 8  # in a number
_NUMBERS_IN_OBJECTS = 500  # the least that the Python objects of one estimate take
_NEGLIGIBLE = 10**8  # bytes, not worth asking the system about


class TooLargeError(ValueError, MemoryError):
    """Also a MemoryError, which such a request would otherwise end in."""


def require_memory(numbers: float, request: str, remedy: str) -> None:
    """Refuse a request that has to hold so many more numbers at once."""
    needed = _BYTES * numbers
    if needed > _NEGLIGIBLE and needed > (left := memory_left()):
        raise TooLargeError(
            f"{request} needs at least {needed / 1e9:,.1f} GB of memory, and this process has "
            f"{max(left, 0) / 1e9:,.1f} GB left. {remedy}"
        )


@contextmanager
def memory_for(numbers: float, request: str, remedy: str) -> Iterator[None]:
    """As `require_memory`, and name the remedy also if the work needs more than was certain."""
    require_memory(numbers, request, remedy)
    try:
        yield
    except MemoryError as error:
        raise with_remedy(error, request, remedy) from None


def with_remedy(error: MemoryError, request: str, remedy: str) -> TooLargeError:
    if isinstance(error, TooLargeError):
        return error
    return TooLargeError(f"{request} needs more memory than this process has left. {remedy}")


def memory_for_design(rows: int, columns: int) -> AbstractContextManager[None]:
    request = f"A design of {columns:,} columns on {rows:,} rows"
    return memory_for(rows * columns, request, "Drop terms, or predict for fewer rows at a time.")


def memory_for_fit(
    cases: int, parameters: int, entries: int | None = None
) -> AbstractContextManager[None]:
    """A fit holds the gradient and two kinds of influence values, each cases by parameters.

    With a design, each takes as many numbers as that has `entries`, which are few if it is sparse.
    """
    if parameters > MAX_PARAMETERS:
        raise ValueError(
            f"The model has {parameters:,} parameters; the limit is {MAX_PARAMETERS:,}. Merge "
            "levels or drop terms."
        )
    request = f"A fit of {parameters:,} parameters to {cases:,} complete cases"
    entries = cases * parameters if entries is None else entries
    return memory_for(3 * entries, request, "Drop terms, or fit a sample of the rows.")


def check_settings(settings: int, numbers_each: int) -> None:
    """Each setting of at= holds its own columns, design and fitted values on all rows."""
    require_memory(
        settings * (numbers_each + _NUMBERS_IN_OBJECTS),
        f"at= with {settings:,} settings",
        "Use a coarser grid, or ask for a part of it at a time.",
    )


def check_points(points: int, rows: int) -> None:
    if points > MAX_POINTS and points * rows > MAX_PAIRS:
        raise ValueError(
            f"{points:,} points or levels on {rows:,} rows are too many: the limit is "
            f"{max(MAX_POINTS, MAX_PAIRS // rows):,}. A grid of a few hundred traces the curve."
        )


def check_deltas(points: int) -> None:
    if points > MAX_DELTAS:
        raise ValueError(
            f"deltas= asks for {points:,} estimates, one for each combination of its values; the "
            f"limit is {MAX_DELTAS:,}. A few deltas for each condition are enough, since the "
            "tipping point is sought between them."
        )


def memory_left() -> float:
    """The bytes that this process may still use, swap included.

    What other processes hold is not counted, since it comes and goes.
    """
    if sys.platform == "win32":
        return math.inf  # Windows refuses an allocation that it cannot back
    import resource

    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    own = _sizes("/proc/self/status")
    swap = _sizes("/proc/meminfo").get("SwapTotal", machine)  # macOS adds swap as it is needed
    left = min(machine, *_container_limits()) + swap - own.get("RssAnon", 0)
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (allowed := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            left = min(left, allowed - own.get(used, 0))
    return left


def _container_limits() -> Iterator[float]:
    """The memory limits of this process's control groups and their parents (Docker, Slurm)."""
    yield math.inf
    for line in _text("/proc/self/cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            for folder in (Path(group), *Path(group).parents):
                with suppress(ValueError):  # absent, or "max"
                    yield int(_text(f"/sys/fs/cgroup/{controller}{folder}/{name}"))


def _sizes(path: str) -> dict[str, int]:
    """Sizes in bytes, from Linux's lines such as "VmSize: 2048 kB"."""
    lines = (line.split() for line in _text(path).splitlines() if line.endswith(" kB"))
    return {words[0].rstrip(":"): 1024 * int(words[-2]) for words in lines if words[-2].isdigit()}


def _text(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""
