"""Phrases that error messages share."""

import difflib
import keyword
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

WIDTH = 78  # of printed reports
_SCALAR_SYMPTOMS = re.compile(
    "truth value|length-1|size-1|0-dimensional|convert the series|not '?Series|__round__"
)


def listed(values: Iterable[Any], most: int = 5, before_last: str = ", ") -> str:
    """The first few values, as the user would type them."""
    items = list(values)
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items[:most]]
    if len(items) > most:
        return f"{', '.join(shown)} and {len(items) - most:,} more"
    return before_last.join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def percentage(share: float) -> str:
    """A share as a percentage with two significant digits, so that a small one is not 0%."""
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


def as_code(name: Hashable) -> str:
    """A column's name, as an expression must spell it."""
    if not isinstance(name, str):
        return f"Q({name})"
    return name if name.isidentifier() and not keyword.iskeyword(name) else f'Q("{name}")'


def unknown_name(
    name: Hashable, known: Iterable[Hashable], *, in_code: bool = False, advice: str = ""
) -> ValueError:
    """The error for a name that is not there; `in_code` if it stands in a formula or expression."""
    by_text = {str(candidate).casefold(): candidate for candidate in known}
    wanted = str(name).casefold()
    close = difflib.get_close_matches(wanted, list(by_text), n=1, cutoff=0.6)
    # "Solar" for "Solar radiation (lang)"
    close = close or [text for text in by_text if re.split(r"\W", text.strip())[0] == wanted]
    if len(by_text) == 1 and re.search(r"\w.*[;\t|,].*\w", next(iter(by_text))):
        hint = (
            f"The data have the single column {listed(by_text.values()):.80}: "
            "pass the file's separator to pandas.read_csv as sep=."
        )
    elif close:
        nearest = by_text[close[0]]
        is_quoted = in_code and as_code(nearest) != nearest
        hint = f"Did you mean {as_code(nearest) if is_quoted else repr(nearest)}?"
    elif "unnamed: 1" in by_text:
        hint = (
            f"The columns are {listed(by_text.values())}: if the file has a title above its "
            "header, pass skiprows= to pandas.read_csv."
        )
    else:
        hint = f"Use one of {listed(by_text.values())}." if by_text else "There are no columns."
    return ValueError(f"Unknown name {name!r}. {hint} {advice}".rstrip())


def is_for_scalars(error: BaseException) -> bool:
    """Whether code failed because it got an array where it expected a number."""
    return _SCALAR_SYMPTOMS.search(str(error)) is not None


def check_choice(option: str, value: Any, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
