"""Cautions that travel with a result, so that each is both warned of and printed."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType

from marreg.exceptions import MarregWarning


@dataclass(frozen=True)
class Note:
    """A sentence for the summary; with a category, it is a warning too."""

    text: str
    category: type[MarregWarning] | None = None


def warn_of(notes: Iterable[Note]) -> None:
    """Issue each note's warning at the user's line of code."""
    for note in notes:
        if note.category is not None:
            warnings.warn(note.text, note.category, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("marreg", "functools"):
        frame, depth = frame.f_back, depth + 1
    return depth
