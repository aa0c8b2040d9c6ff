"""Phrases that error messages share."""

import difflib
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

_MOST_SHOWN = 5


def listed(values: Iterable[Any]) -> str:
    """The first few values, as the user would type them."""
    items = list(values)
    shown = ", ".join(
        repr(item.item() if isinstance(item, np.generic) else item) for item in items[:_MOST_SHOWN]
    )
    more = len(items) - _MOST_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def unknown_name(name: Hashable, known: Iterable[Hashable], *, in_code: bool = False) -> ValueError:
    """The error for a name that is not there; `in_code` if it stands in a formula or expression."""
    by_text = {str(candidate).casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), list(by_text), n=1, cutoff=0.5)
    if not close:
        return ValueError(f"Unknown name {name!r}. Use one of {listed(by_text.values())}.")
    nearest = by_text[close[0]]
    needs_quoting = in_code and not str(nearest).isidentifier()
    written = f'Q("{nearest}")' if needs_quoting else repr(nearest)
    return ValueError(f"Unknown name {name!r}. Did you mean {written}?")


def check_choice(option: str, value: Any, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
