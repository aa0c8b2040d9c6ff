"""Each setting of at=, or each group, against a reference."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from marreg._messages import check_choice, listed
from marreg._notes import Unavailable
from marreg._typing import Floats, Ints
from marreg.exceptions import InferenceWarning
from marreg.inference.delta import through_replicates
from marreg.inference.influence import Estimate
from marreg.inference.share_origin import Relation, made_from
from marreg.inputs.data.new_values import as_levels
from marreg.inputs.requests.by_where_at import BY_ROW, Coordinate, Place, place_label
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import Transformed

Kind: TypeAlias = Literal["difference", "ratio", "odds_ratio"]

_LABELS = {"difference": "{} - {}", "ratio": "{} / {}", "odds_ratio": "odds ratio of {} to {}"}
_RELATIONS = {
    "difference": Relation.LINEAR,
    "ratio": Relation.RATIO,
    "odds_ratio": Relation.ODDS_RATIO,
}
_NEEDS = {
    "ratio": "a ratio needs two estimates of the same sign, neither of them 0",
    "odds_ratio": "an odds ratio needs two shares strictly between 0 and 1",
}


@dataclass(frozen=True)
class Contrast:
    kind: Kind
    levels: Ints  # the positions of the estimates that are compared
    references: Ints  # and of the one that each is compared with

    def __call__(self, estimate: Estimate) -> Estimate:
        a, b = estimate.value[self.levels], estimate.value[self.references]
        slopes, valid = np.outer([1.0, -1.0], np.ones(len(a))), np.isfinite(a - b)
        with np.errstate(all="ignore"):
            value = self._of(estimate.value)
            if self.kind == "ratio":
                valid = a * b > 0
                slopes *= value / [a, b]
            elif self.kind == "odds_ratio":
                valid = np.minimum(a - a * a, b - b * b) > 0
                slopes *= value / [a * (1 - a), b * (1 - b)]
        places = np.tile(np.arange(len(a)), 2), np.concatenate([self.levels, self.references])
        entries = np.where(valid, slopes, 0.0).ravel()
        jacobian = sparse.csr_matrix((entries, places), (len(a), len(estimate.value)))
        notes = []
        if (~valid & np.isfinite(a - b)).any():
            text = f'Unavailable, because {_NEEDS[self.kind]}. Use kind="difference".'
            notes.append(Unavailable(text, InferenceWarning))
        linear = estimate.mapped(np.where(valid, value, np.nan), jacobian, notes)
        linear = made_from(linear, estimate, jacobian, _RELATIONS[self.kind])
        return through_replicates(self._of, estimate, linear)

    def _of(self, values: Floats) -> Floats:
        a, b = values[self.levels], values[self.references]
        if self.kind == "difference":
            return a - b
        return a / b if self.kind == "ratio" else a * (1 - b) / (b * (1 - a))


def contrasted(labelled: LabelledQuantity, kind: Kind, reference: Any) -> LabelledQuantity:
    check_choice("kind", kind, _LABELS)
    places = _numbered(labelled)
    levels = _levels(places)
    base = _reference_level(list(dict.fromkeys(levels)), reference)

    # What a component has in common with its reference. A stack may hold the same one twice.
    keys, repeats = [], Counter[Any]()
    for (name, _), place, level in zip(labelled.labels, places, levels, strict=True):
        rest = tuple(part for part in place if part not in level)
        repeats[name, place] += 1
        keys.append((name, rest, repeats[name, place]))
    references = {key: k for k, key in enumerate(keys) if levels[k] == base}
    compared = [k for k, level in enumerate(levels) if level != base]
    if lone := [labelled.names[k] for k in compared if keys[k] not in references]:
        raise ValueError(
            f"{listed(lone)} has no counterpart at {place_label(base)}. Contrast each result by "
            "itself, and stack the contrasts."
        )

    labels, new_places = [], {}
    for k in compared:
        name, rest, _ = keys[k]
        place = (*rest, Coordinate(_LABELS[kind].format(place_label(levels[k]), place_label(base))))
        labels.append((name, place_label(place)))
        new_places[place_label(place)] = place
    contrast = Contrast(kind, np.array(compared), np.array([references[keys[k]] for k in compared]))
    axis = labelled.axis
    return replace(
        labelled,
        quantity=Transformed(labelled.quantity, contrast),
        labels=labels,
        places=new_places,
        axis=axis and replace(axis, up=f"{axis.up}: {kind.replace('_', ' ')}", is_share=False),
        ratios=None if kind == "difference" else np.ones(len(labels), bool),
        no_effect=0.0 if kind == "difference" else 1.0,
    )


def _numbered(labelled: LabelledQuantity) -> list[Place]:
    """Each component's place, with numbers to tell apart settings of at= that share a label.

    Settings that give each row its own value share a label. They are not numbered if all of several
    settings are repeated alike, as when two results are stacked.
    """
    named = [(name, labelled.places.get(rows, ())) for name, rows in labelled.labels]
    counts, seen = Counter(named), Counter[Any]()
    settings = {tuple(part for part in place if part.is_set) for _, place in named}
    if len(settings) > 1 and len(set(counts.values())) == 1:
        return [place for _, place in named]

    def numbered(part: Coordinate, number: int) -> Coordinate:
        is_by_row = part.is_set and part.text == f"{part.name}={BY_ROW}"
        return replace(part, text=f"{part.text} {number}") if is_by_row else part

    places = []
    for key in named:
        seen[key] += 1
        places.append(tuple(numbered(c, seen[key]) for c in key[1]) if counts[key] > 1 else key[1])
    return places


def _levels(places: list[Place]) -> list[Place]:
    """The level that each component is compared by: its setting, else its group, else its visit."""
    for kind in ((True, False), (False, False), (False, True)):
        levels = [
            tuple(c for c in place if c.name and (c.is_set, c.is_visit) == kind) for place in places
        ]
        if len(set(levels)) > 1 and all(levels):
            common = set.intersection(*map(set, levels))
            return [tuple(part for part in level if part not in common) for level in levels]
    raise ValueError(
        "contrast() compares the settings of at= or the groups of by=, and this result has no two "
        'of either. Ask for them, as in res.mean(at={"treated": [0, 1]}). After transform() '
        "or for separate where= groups, write the comparison in transform() itself."
    )


def _reference_level(levels: list[Place], reference: Any) -> Place:
    @cache
    def spelt(name: str, texts: tuple[str, ...]) -> list[str]:
        """How the levels of this column write any of these values."""
        known = {
            c.text.removeprefix(f"{name}=") for level in levels for c in level if c.name == name
        }
        return [f"{name}={text}" for text in as_levels(texts, known)]

    def holds(part: Coordinate, value: Any) -> bool:
        return part.text in spelt(part.name, tuple(map(str, _spellings(value))))

    def matches(level: Place) -> bool:
        if isinstance(reference, Mapping):
            given = {str(name): value for name, value in reference.items()}
            return all(part.name in given and holds(part, given[part.name]) for part in level)
        values = reference if isinstance(reference, tuple) else (reference,)
        is_label = isinstance(reference, str) and reference == place_label(level)
        return is_label or (len(values) == len(level) and all(map(holds, level, values)))

    found = levels if reference is None else list(filter(matches, levels))
    if not found:
        raise ValueError(
            f"reference={reference!r} is none of the levels, which are "
            f"{listed(map(place_label, levels))}. Give the value of one, or a dict of values."
        )
    return found[0]


def _spellings(value: Any) -> list[Any]:
    """The ways to write a value as a level, since 1, 1.0 and True are the same one."""
    if not isinstance(value, int | float | np.number | np.bool_) or not float(value).is_integer():
        return [value]
    return [form for form in (int(value), float(value), bool(value)) if form == value]
