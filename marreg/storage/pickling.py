"""Pickling for objects that hold users' lambdas and local classes."""

from typing import Any

import cloudpickle


class PicklesFunctions:
    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps((type(self), vars(self))),)


def _restore(payload: bytes) -> Any:
    cls, state = cloudpickle.loads(payload)
    restored = object.__new__(cls)
    vars(restored).update(state)
    return restored
