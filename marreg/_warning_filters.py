"""The user's warning filters, as they would act if statsmodels had not put its own in front.

Importing statsmodels adds "always" for its warning classes, ahead of -W and of every filter set
before. marreg's ConvergenceWarning derives from one of them, and would escape those filters.
"""

import re
import warnings
from types import FrameType

from statsmodels.tools import sm_exceptions

# Kept by identity: the user's own "always" for the same class is an equal tuple, but a new one.
_STATSMODELS_FILTERS = [
    entry
    for entry in warnings.filters
    if entry[0] == "always" and entry[2].__module__ == sm_exceptions.__name__
]


def overridden_action(warning: Warning, caller: FrameType) -> str | None:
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
