"""Pickling for objects that hold users' lambdas and local classes."""

from typing import Any

import cloudpickle

LAYOUT = 3  # of the private classes that a pickle names; it rises when a release changes them


class PicklesFunctions:
    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps((type(self), vars(self))), LAYOUT)


def _restore(payload: bytes, layout: int = 1) -> Any:
    if layout != LAYOUT:
        raise ValueError(
            "This pickle is from another version of marreg, and pickles are not suited to "
            "long-term storage. Open it with that version and call res.save(path); every later "
            "marreg.load reads that."
        )
    cls, state = cloudpickle.loads(payload)
    restored = object.__new__(cls)
    vars(restored).update(state)
    return restored
