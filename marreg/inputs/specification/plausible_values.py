"""Models that differ only in which plausible value of a score they read, such as pv1 or pv2."""

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from marreg._messages import listed
from marreg._notes import Note
from marreg.inputs.data.columns import holds_numbers, read_numbers
from marreg.inputs.specification.model_spec import Specification

# Draws of one score have one distribution, and are correlated by the test's reliability.
_MOST_GAP = 0.25  # between their means, in standard deviations and beyond chance
_LEAST_CORRELATION = 0.3


@dataclass(frozen=True)
class PlausibleValues:
    """For each score's common name, such as pv, its column in each copy."""

    columns: dict[str, list[str]]

    @classmethod
    def of(cls, specs: Sequence[Specification]) -> "PlausibleValues":
        """The plausible values of the response, and of any covariate; empty for other models."""
        read = [[*spec.left.columns, *spec.covariate_names] for spec in specs]
        if len(set(map(len, read))) > 1 or _common_name([names[0] for names in read]) is None:
            return cls({})
        columns = {}
        for names in zip(*read, strict=True):
            if (common := _common_name(names)) is not None:
                _require_alike(names, specs)
                columns[common] = list(map(str, names))
        return cls(columns)

    def renamed(self, text: str, copy: int) -> str:
        """The text with the common names instead of that copy's columns."""
        for common, names in self.columns.items():
            around = re.split(rf"(?<!\w){re.escape(names[copy])}(?!\w)", text)
            text = common.join(around)
        return text

    @property
    def notes(self) -> list[Note]:
        return [
            Note(f"{common!r} stands for the plausible values {listed(dict.fromkeys(names))}.")
            for common, names in self.columns.items()
        ]


def _common_name(names: Sequence[Hashable]) -> str | None:
    """The name without its number, if the names differ only in a number that counts up by 1."""
    pieces = [re.split(r"(\d+)", name) if isinstance(name, str) else [] for name in names]
    differing = [k for k, each in enumerate(itertools.zip_longest(*pieces)) if len(set(each)) > 1]
    if len(set(map(len, pieces))) > 1 or len(differing) != 1 or differing[0] % 2 == 0:
        return None
    place = differing[0]
    numbers = {int(each[place]) for each in pieces}
    if max(numbers) - min(numbers) >= len(numbers):
        return None
    return "".join(pieces[0][:place] + pieces[0][place + 1 :]).strip("_. ") or None


def _require_alike(names: Sequence[Hashable], specs: Sequence[Specification]) -> None:
    """Raise unless the columns look like draws of one score.

    Numbered columns may as well be the visits of a trial, or the items of a questionnaire.
    """
    columns = [spec.table.raw(name) for name, spec in zip(names, specs, strict=True)]
    if not all(map(holds_numbers, columns)) or len(set(map(len, columns))) > 1:
        return  # different rows are refused as such
    scores = np.array([read_numbers(column, "A plausible value") for column in columns])
    first, *others = scores[:, np.all([spec.observed for spec in specs], axis=0)]
    for name, other in zip(names[1:], others, strict=True):
        gaps, spread = other - first, np.sqrt((first.var() + other.var()) / 2)
        is_shifted = abs(gaps.mean()) > _MOST_GAP * spread + 3 * gaps.std() / np.sqrt(len(gaps))
        if is_shifted or gaps.var() > 2 * (1 - _LEAST_CORRELATION) * spread**2:
            fault = "their means lie far apart" if is_shifted else "they are hardly correlated"
            raise ValueError(
                f"These results are about different columns, {names[0]!r} and {name!r}, which do "
                f"not look like plausible values of one score: {fault}. If they are, give them one "
                f"name in every copy, as in data.assign(score=data[{name!r}])."
            )
