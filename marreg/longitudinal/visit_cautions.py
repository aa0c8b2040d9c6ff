"""The warning that the data contradict what an estimate at a visit takes from the mixed model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from marreg.diagnostics.group_checks import group_mean_check
from marreg.diagnostics.residual_checks import mean_check, residual_checks
from marreg.exceptions import IdentificationError
from marreg.fitting.fit import Fit
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method
from marreg.inference.checks.verdicts import FAILING_LEVEL, Check, Test, examined
from marreg.inference.sampling_design import ClusteredRows, IndependentRows, SamplingDesign
from marreg.least_squares.curve import LinearCurve
from marreg.longitudinal.mmrm.mixed_model import MixedModel
from marreg.longitudinal.mmrm.visit_fit import VisitFit
from marreg.quantities.cautions import Assessment, is_mean

_REGRESSIONS: WeakKeyDictionary[MixedModel, dict[int, Fit | None]] = WeakKeyDictionary()


@dataclass(frozen=True)
class VisitAssessment(Assessment):
    """The plain model's checks, on the regression of each visit on the ones before it."""

    fit: VisitFit

    def findings(self) -> Iterator[str]:
        if self.estimator == "balanced":
            return
        if self.estimator == "full" and self._faults and not self._bias_is_ruled_out:
            yield from self._faults[:1]
        elif self._is_worth_comparing and self._differs:
            visit = self.fit.model.panel.visits[self.fit.visit]
            yield f"at {visit} the balanced estimate differs by more than chance"

    @cached_property
    def _assumptions(self) -> list[tuple[Check, str]]:
        model, leaves = self.fit.model, self.quantity.leaves
        panel, populations = model.panel, [leaf.population for leaf in leaves]
        # Those who lack this visit are imputed through the regressions since they were last seen.
        stays = panel.stay[~panel.seen[:, self.fit.visit]]
        first = min(stays.min(), self.fit.visit) if len(stays) else self.fit.visit + 1
        if any(population.counterfactual for population in populations):
            first = 0
        groupings = {id(p.codes): p.codes for p in populations if p.codes is not None}
        checks: list[tuple[Check, str]] = []
        for visit in range(first, self.fit.visit + 1):
            if (fit := _regression(model, visit)) is None:
                continue
            at = panel.visits[visit]
            checks.append((mean_check(fit), f"the regression at {at} misses a pattern"))
            omitted = f"at {at} the model leaves out how the groups of by= or where= differ"
            for codes in groupings.values():
                checks.append((group_mean_check(fit, codes[examined(len(panel))]), omitted))
            if "independent errors" in fit.law.assumptions and not all(map(is_mean, leaves)):
                found, varies = residual_checks(fit), f"at {at} depends on what was seen before"
                checks += [
                    (getattr(found, p), f"the errors' {p} {varies}") for p in ("spread", "shape")
                ]
        level = FAILING_LEVEL / len(panel.visits)  # Bonferroni
        return [(c, text) for c, text in checks if isinstance(c, Test) and c.pvalue < level]


def _regression(model: MixedModel, visit: int) -> Fit | None:
    """A visit's regression, among the subjects without a gap so far; None if not identified."""
    known = _REGRESSIONS.setdefault(model, {})
    if visit not in known:
        try:
            known[visit] = _least_squares(model, visit)
        except (IdentificationError, ValueError):
            known[visit] = None
    return known[visit]


def _least_squares(model: MixedModel, visit: int) -> Fit:
    panel, rows = model.panel, examined(len(model.panel))
    values = panel.measurements[rows, : panel.position(visit) + 1]
    exog = np.hstack([panel.exog[rows], np.nan_to_num(values[:, :-1])])
    observed = np.isfinite(values.sum(axis=1))
    design: SamplingDesign = IndependentRows(len(exog))
    if (clusters := panel.design.clusters) is not None:
        design = ClusteredRows(np.unique(clusters[rows], return_inverse=True)[1], observed)
    weights = None if panel.weights is None else panel.weights[rows]
    response = np.where(observed, values[:, -1], np.nan)
    sample = Sample(LinearCurve(exog), response, observed, weights, design, exog.copy, None)
    return Fit(sample, Method("ols", "HC0", list(map(str, range(exog.shape[1]))), None, None))
