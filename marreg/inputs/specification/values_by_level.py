"""Start values and bounds of parameters by group, spelt out for each level."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from marreg._messages import counted, listed
from marreg.inputs.data.cells import tidy


@dataclass(frozen=True)
class ParameterLevels:
    """The formula's parameters in order, each with its levels, or None if it is shared.

    Whatever is not recognised passes through, for `read_start` and `read_bounds` to judge.
    """

    levels: dict[str, list[Any] | None]

    @property
    def names(self) -> list[str]:
        return [printed for name in self.levels for printed in self._printed(name)]

    def names_for(self, param_names: list[str]) -> list[str]:
        """The parameters' printed names.

        `param_names` in another order is refused, as it would misplace a list of start values.
        """
        if param_names not in (list(self.levels), self.names):
            raise ValueError(
                f"param_names must name the formula's parameters without their levels: "
                f"{list(self.levels)}."
            )
        return self.names

    def numbers(self, given: Any, option: str) -> Any:
        """The values by printed name, from values by the formula's names or in their order."""
        if isinstance(given, pd.Series) and all(isinstance(key, str) for key in given.index):
            given = given.to_dict()
        elif _is_sequence(given) and len(given) == len(self.levels):
            given = dict(zip(self.levels, given, strict=True))
        if not isinstance(given, Mapping):
            return given
        return self._spelt_out(given, lambda name, value: self._each(name, value, option))

    def bounds(self, given: Any) -> Any:
        if isinstance(given, optimize.Bounds):
            given = (given.lb, given.ub)
        if isinstance(given, Mapping):
            return self._spelt_out(given, self._pairs)
        if _is_sequence(given) and not (isinstance(given, list) and _all_tuples(given)):
            return tuple(self.numbers(side, "bounds") for side in given)
        return given

    def _printed(self, name: str) -> list[str]:
        levels = self.levels[name]
        return [name] if levels is None else [f"{name}[{level}]" for level in levels]

    def _spelt_out(
        self, given: Mapping[Any, Any], expand: Callable[[str, Any], dict[str, Any]]
    ) -> dict[str, Any]:
        """The values by printed name. One for Vm[treated] prevails over one for Vm."""
        general: dict[str, Any] = {}
        for name in filter(self.levels.get, given):
            general |= expand(name, given[name])
        return general | {name: value for name, value in given.items() if not self.levels.get(name)}

    def _each(self, name: str, value: Any, option: str) -> dict[str, Any]:
        """Each level's value, from one value for all levels or a list or dict by level."""
        printed, levels = self._printed(name), self.levels[name] or []
        if isinstance(value, Mapping | pd.Series):
            known = dict(zip(map(str, levels), printed, strict=True))
            known |= dict(zip(levels, printed, strict=True))
            known |= dict(zip(printed, printed, strict=True))
            by_level = {tidy(key): item for key, item in value.items()}
            if unknown := [key for key in by_level if key not in known]:
                raise ValueError(
                    f"{option} gives {name!r} for levels that the model does not have: "
                    f"{listed(unknown)}. Use {listed(levels)}."
                )
            return {known[key]: item for key, item in by_level.items()}
        if not _is_sequence(value):
            return dict.fromkeys(printed, value)
        if len(value) != len(levels):
            raise ValueError(
                f"{option} has {counted(len(value), 'value')} for {name!r}, which has "
                f"{counted(len(levels), 'level')}: {listed(levels)}. Give one for all, or one each."
            )
        return dict(zip(printed, value, strict=True))

    def _pairs(self, name: str, value: Any) -> dict[str, Any]:
        """Each level's bounds, from pairs by level or from (lower, upper), each as in `_each`."""
        is_list_of_pairs = isinstance(value, list | np.ndarray) and all(map(_is_sequence, value))
        if is_list_of_pairs or isinstance(value, Mapping | pd.Series):
            return self._each(name, value, "bounds")
        # With two levels, a tuple of two pairs could be meant either way.
        if not _is_sequence(value) or len(value) != 2 or _all_tuples(value):
            raise ValueError(
                f"bounds for {name!r} must be (lower, upper), or a list or dict of such pairs by "
                f"level; got {value!r:.80}."
            )
        lower, upper = (self._each(name, side, "bounds") for side in value)
        return {printed: (lower.get(printed), upper.get(printed)) for printed in lower | upper}


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _all_tuples(values: Any) -> bool:
    return all(isinstance(value, tuple) for value in values)
