"""What at= holds fixed, and whether the treatment may have changed it."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from marreg._messages import as_code, listed
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.estimators.definitions import ESTIMATORS
from marreg.exceptions import ModelWarning
from marreg.fitting.fit import Fit
from marreg.inference.checks.verdicts import FAILING_LEVEL
from marreg.inference.influence import Estimate, Subset, Term, TermSum
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Reference
from marreg.inputs.requests.balanced_variables import numbers_or_levels
from marreg.inputs.requests.donors import seen_at
from marreg.inputs.specification.filled_covariates import filled_variable, own_effect_warning
from marreg.inputs.specification.model_spec import Specification

_MOST_LISTED = 20
_MOST_LEVELS = 20  # of a factor, the commonest, whose shares are compared
_FEWEST_IN_ARM = 10  # rows; a value of a dose that fewer share is no arm
_SMALL_GAP = 0.1  # in standard deviations, by convention
_PROBABILITIES = "the probabilities of response"


def held_fixed_notes(
    spec: Specification, fit: Fit, settings: Sequence[Table], estimator: str, *, check: bool
) -> list[Note]:
    """Notes on what is held fixed under these `settings` of at=.

    The covariates of propensity= are held fixed only by an estimator that takes donors.
    """
    changed = [table.changed_from(spec.table) for table in settings]
    always_set = [name for name in changed[0] if all(name in each for each in changed)]
    in_model = [name for name in spec.covariate_names if name not in always_set]
    further = dict(_only_in_propensity(spec, [*in_model, *always_set]))
    balances = ESTIMATORS[estimator].takes_donors
    fixed = [*in_model, *further] if balances else in_model
    text = "at= holds no other covariate fixed, so it adjusts for no confounding."
    if fixed:
        text = (
            f"Held fixed under at=: {listed(fixed, _MOST_LISTED, ' and ')}. A contrast is the "
            "total effect of what at= sets only if that does not affect these covariates."
        )
    notes = [Note(text)]
    if check and further:
        arms = [seen for table in settings if (seen := seen_at(spec, table)).any() != seen.all()]
        level = FAILING_LEVEL / len(further) / (len(arms) if len(arms) > 2 else 1)
        unequal = [n for n, v in further.items() if any(_differs(v, a, fit, level) for a in arms)]
        if unequal:
            arm = as_code(next(name for each in changed for name in each))
            notes.append(Note(_two_readings(unequal, arm), ModelWarning if balances else None))
    if set_gaps := {
        name: rows for name, rows in spec.gaps.items() if any(name in c for c in changed)
    }:
        notes.append(own_effect_warning(set_gaps, "at= sets"))
    if check and (confounders := _filled_confounders(spec, fit, settings, fixed)):
        notes.append(own_effect_warning(confounders, "What at= sets is associated with"))
    return notes


def _filled_confounders(
    spec: Specification, fit: Fit, settings: Sequence[Table], fixed: list[Hashable]
) -> dict[Hashable, Bools]:
    """The filled covariates in which the arms differ. A dose makes two arms at its median."""
    design = spec.propensity_design
    references = [*spec.mean.references(), *(design.references if design else [])]
    filled = {r.column: r for r in references if r.column in spec.gaps and r.column in fixed}
    if not filled:
        return {}
    arms = [seen_at(spec, table) for table in settings]
    for name in settings[0].changed_from(spec.table):
        values = numbers_or_levels(Reference(name, verbatim=False).read(spec.table))
        if not isinstance(values, pd.Categorical):
            arms.append(values > np.nanmedian(values))
    arms = [arm for arm in arms if _FEWEST_IN_ARM <= arm.sum() <= len(arm) - _FEWEST_IN_ARM]
    level, found = FAILING_LEVEL / len(filled) / max(len(arms), 1), {}
    for name, reference in filled.items():
        parts = filled_variable(str(name), numbers_or_levels(reference.read(spec.table))).values()
        if any(_differs(part, arm, fit, level) for part in parts for arm in arms):
            found[name] = spec.gaps[name]
    return found


def _two_readings(names: list[Hashable], arm: str) -> str:
    return (
        f'Caution: estimator="balanced" holds {listed(names, before_last=" and ")} fixed across '
        "the settings of at=, although only propensity= names it, and the arms differ in it. If "
        "it was determined before the treatment, it is a confounder and the adjustment is right: "
        "add it to the model's formula to say so. If the treatment changes it, it is a mediator, "
        "and a contrast lacks the part of the effect that passes through it: in a randomised "
        f'trial use by="{arm}" instead of at=, and otherwise leave it out of propensity=.'
    )


def _only_in_propensity(
    spec: Specification, others: list[Hashable]
) -> Iterator[tuple[Hashable, Floats | pd.Categorical]]:
    if spec.propensity_design is not None:
        for reference in spec.propensity_design.references:
            if reference.column not in others:
                yield reference.column, numbers_or_levels(reference.read(spec.table))
    elif not callable(spec.propensity):
        yield _PROBABILITIES, spec.propensity


def _differs(values: Floats | pd.Categorical, arm: Bools, fit: Fit, level: float) -> bool:
    """Whether the arm differs from the other rows in `values`, significantly and materially."""
    if isinstance(values, pd.Categorical):
        commonest = np.argsort(-np.bincount(values.codes + 1), kind="stable")[:_MOST_LEVELS] - 1
        columns = (values.codes[:, None] == commonest).astype(float)
    else:
        columns = np.nan_to_num(values)[:, None]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    weights = np.ones(fit.nobs) if fit.sample.weights is None else fit.sample.weights
    inside, outside = (weights * side / (weights @ side) for side in (arm, ~arm))
    deviations = columns - np.where(arm[:, None], inside @ columns, outside @ columns)
    gaps = (inside - outside) @ columns
    if not (is_large := np.abs(gaps) > _SMALL_GAP * columns.std(axis=0)).any():
        return False
    influence = fit.nobs * (inside - outside)[:, None] * deviations
    term = Term(Subset(fit.nobs), lambda rows, corrected: influence[rows])
    estimate = Estimate(gaps, TermSum([term], (1, len(gaps))), fit.nobs, np.zeros(len(gaps)))
    limits = fit.covariance.standard_errors(estimate).columns(gaps, level / len(gaps))
    return bool(np.any(is_large & (limits["ci_lower"] * limits["ci_upper"] > 0)))
