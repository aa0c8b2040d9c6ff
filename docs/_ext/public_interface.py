"""The public interface: the names in each ``__all__``, and the classes that calls return."""

import importlib
import inspect
import pkgutil
import re
from functools import cached_property

import marreg


def exported():
    """Classes and functions, by the name under which users import them."""
    found = {}
    modules = [marreg]
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value):
                modules.append(value)
            elif value not in found.values():
                found[f"{module.__name__}.{name}"] = value
    return found


def members(cls):
    """A class's public methods and properties, less those inherited from other libraries."""
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("marreg")]
    return {
        name: getattr(cls, name)
        for base in own
        for name, value in vars(base).items()
        if not name.startswith("_") and (inspect.isroutine(value) or is_property(value))
    }


def is_property(value):
    return isinstance(value, property | cached_property)


def returned():
    """The other classes that public calls are annotated to return, by their full names."""
    classes, known, found = _classes_by_name(), list(exported().values()), {}
    for value in known:
        for call in members(value).values() if inspect.isclass(value) else [value]:
            annotation = str(getattr(call, "__annotations__", {}).get("return"))
            for word in re.findall(r"\w+", annotation):
                if word in classes and classes[word] not in known:
                    known.append(classes[word])
                    found[f"{classes[word].__module__}.{word}"] = classes[word]
    return found


def _classes_by_name():
    return {
        name: cls
        for module in pkgutil.walk_packages(marreg.__path__, "marreg.")
        for name, cls in vars(importlib.import_module(module.name)).items()
        if inspect.isclass(cls) and cls.__module__ == module.name
    }
