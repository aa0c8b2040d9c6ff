"""Notes that are attached to a result, so that each is both given as a warning and printed."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import FrameType

from statsmodels.tools import sm_exceptions

from marreg.exceptions import MarregWarning

# Importing statsmodels adds "always" for its warning classes, ahead of -W and of every filter set
# before. marreg's ConvergenceWarning derives from one of them, and would escape those filters.
# Kept by identity: the user's own "always" for the same class is an equal tuple, but a new one.
_STATSMODELS_FILTERS = [
    entry
    for entry in warnings.filters
    if entry[0] == "always" and entry[2].__module__ == sm_exceptions.__name__
]


@dataclass(frozen=True)
class Note:
    """A sentence for the summary; with a category, it is a warning too."""

    text: str
    category: type[MarregWarning] | None = None
    groups: tuple[int, ...] = ()  # those that it concerns, by number, until they are named

    def about(self, concerned: Iterable[bool]) -> "Note":
        """The note with the numbers of the groups that it concerns, from a flag for each group."""
        return replace(self, groups=tuple(group for group, flag in enumerate(concerned) if flag))


class Unavailable(Note):
    """Why an estimate is NaN."""


def why_unavailable(notes: Sequence[Note]) -> Sequence[Note]:
    """The notes that say why an estimate is NaN, without its other cautions."""
    return [note for note in notes if isinstance(note, Unavailable)] or notes


def reasons(notes: Sequence[Note]) -> str:
    return " ".join(dict.fromkeys(note.text for note in why_unavailable(notes)))


class AboutTheta(Note):
    """Warns when theta is read, or an estimate that rests on it, and not when it is fitted."""


class AboutStdErrors(Note):
    """Warns when the standard errors of the parameters that it names are read."""


class StepFallback(AboutTheta):
    """Why theta is least squares, although the one-step was asked for."""


_collector: ContextVar[list[Note] | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Note]]:
    """Gather marreg's warnings instead of issuing them. Unlike catch_warnings, safe in threads."""
    notes: list[Note] = []
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)


def in_replicate() -> bool:
    """Whether this is one run of a bootstrap or simulation, whose warnings are only counted."""
    return _collector.get() is not None


def warn_of(notes: Iterable[Note]) -> None:
    """Issue each note's warning at the user's line of code."""
    collector = _collector.get()
    for note in notes:
        if note.category is None:
            continue
        if collector is not None:
            collector.append(note)
        else:
            _warn(note.category(note.text))


def warn_once(notes: Iterable[Note], said: set[Note]) -> None:
    """Issue the warnings not yet in `said`. One that a filter turns into an error is not added."""
    for note in notes:
        if note not in said:
            warn_of([note])
            said.add(note)


def _warn(warning: MarregWarning) -> None:
    frame, depth = outside_caller()
    action = _overridden_action(warning, frame)
    if action == "error":
        raise warning
    if action != "ignore":
        warnings.warn(str(warning), type(warning), stacklevel=depth)


def outside_caller() -> tuple[FrameType, int]:
    """The code that called marreg, and its stack level as seen from the caller of this function."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and package_of(frame) in ("marreg", "functools"):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _overridden_action(warning: Warning, caller: FrameType) -> str | None:
    """The action of the first filter that matches, if one of statsmodels' would pre-empt it."""
    is_overridden = False
    for entry in list(warnings.filters):
        action, message, category, module, line = entry
        if (
            isinstance(warning, category)
            and _matches(message, str(warning))
            and _matches(module, caller.f_globals.get("__name__", ""))
            and line in (0, caller.f_lineno)
        ):
            if not any(entry is theirs for theirs in _STATSMODELS_FILTERS):
                return action if is_overridden else None
            is_overridden = True
    return None


def _matches(pattern: re.Pattern[str] | str | None, text: str) -> bool:
    if isinstance(pattern, re.Pattern):
        return pattern.match(text) is not None
    return pattern in (None, text)
