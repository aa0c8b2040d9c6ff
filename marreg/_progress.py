"""A progress bar for long runs that someone is watching."""

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0


def progress(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """Wrap `items` in a bar that appears after a few seconds, in a terminal or notebook only."""
    if not _interactive():
        return items
    from tqdm.auto import tqdm

    return tqdm(items, total=total, desc=label, delay=_QUIET_SECONDS, leave=False)


def _interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # stderr is None, a logger's stand-in, or closed
        return False
