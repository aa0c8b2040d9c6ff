"""What a functional's summary says when a failed check matters for that estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from marreg._typing import Floats
from marreg.diagnostics import missingness_checks
from marreg.diagnostics.residual_checks import residual_checks, step_check
from marreg.diagnostics.verdicts import FAILING_LEVEL, RuleOfThumb
from marreg.estimators.definitions import ESTIMATORS
from marreg.fitting.fit import Fit
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate
from marreg.inputs.response import IDENTITY
from marreg.quantities.estimator_gap import Gap, measure_gap
from marreg.quantities.moments import Expectation, Moment
from marreg.quantities.recipe import (
    Leaf,
    Quantity,
    Stacked,
    evaluate,
    is_counterfactual,
)

# A bias of half a standard error leaves a 95% interval covering 92%.
_HARMLESS_BIAS = 0.5
_TRIVIAL_SHARE = 0.01  # of a single row's standard deviation
_UNSEEN = 6.0  # three responses, each two standard deviations from what was seen
_SEE = "see res.diagnostics()."


def cautions(quantity: Quantity, covariance: Covariance) -> list[str]:
    """A stack that mixes estimators, fits or at= is judged part by part."""
    alike: dict[tuple[str, Fit, bool], list[Leaf]] = {}
    for leaf in (leaf for leaf in quantity.leaves if not leaf.is_theta):
        key = (leaf.estimator, leaf.population.fit, is_counterfactual(leaf))
        alike.setdefault(key, []).append(leaf)
    parts = [
        _Part(quantity if len(alike) == 1 else Stacked(leaves), estimator, fit, covariance)
        for (estimator, fit, _), leaves in alike.items()
    ]
    return list(dict.fromkeys(text for part in parts for text in part.troubles()))


@dataclass(frozen=True)
class _Part:
    """A quantity with one estimator and one fit."""

    quantity: Quantity
    estimator: str
    fit: Fit
    covariance: Covariance

    def troubles(self) -> Iterator[str]:
        definition = ESTIMATORS[self.estimator]
        if definition.weighting or definition.between:
            yield from self._weighting()
        elif not definition.imputes:
            yield from self._selection()
        else:
            yield from self._imputation()
            yield from self._extrapolation()

    def _selection(self) -> Iterator[str]:
        if missingness_checks.dependence_check(self.fit).fails and not self._is_close:
            better = "adaptive" if self._has_robust else "full"
            yield (
                "Caution: who responds depends on the covariates, so the complete cases do not "
                f'represent all rows. Report estimator="{better}".'
            )

    def _weighting(self) -> Iterator[str]:
        overlap = missingness_checks.overlap_check(self.fit)
        if isinstance(overlap, RuleOfThumb) and overlap.fails:
            yield (
                "Caution: the inverse probability weights are extreme, and keep "
                f"{overlap.value:.0%} of the effective sample, so the estimate and its interval "
                f"are unreliable. Revise propensity=, or narrow the population with where=; {_SEE}"
            )
        elif missingness_checks.propensity_check(self.fit).fails:
            if not ESTIMATORS[self.estimator].imputes:
                yield (
                    "Caution: the propensity model misses a pattern in who responds, which can "
                    'bias this estimate. Add terms to propensity=, or report estimator="aipw"; '
                    f"{_SEE}"
                )
            elif self._faults:
                yield (
                    "Caution: this estimate needs the regression or the propensity model to be "
                    f"right, and both fail their checks. Add terms to propensity=; {_SEE}"
                )

    def _imputation(self) -> Iterator[str]:
        faults = [] if self._faults and self._is_vouched_for else self._faults
        disagreement = "the doubly robust estimate differs by more than chance"
        findings = faults if self._is_trivial else [*faults, disagreement]
        if findings:
            yield (
                f"Caution: {_joined(findings)}, so this estimate may be biased and its interval "
                f"may miss. {self._remedy}; {_SEE}"
            )
        elif self.covariance.cov_type == "nonrobust" and residual_checks(self.fit).spread.fails:
            yield (
                "Caution: the errors' spread depends on the covariates, which nonrobust standard "
                'errors ignore. Refit with cov_type="robust".'
            )
        elif self._discrepancy:
            yield (
                f"The doubly robust estimate is {self._discrepancy:.1f} standard errors away. That "
                "is under 1% of the spread of single rows; if it matters, report that estimate."
            )

    def _extrapolation(self) -> Iterator[str]:
        if is_counterfactual(self.quantity):
            return
        for population in dict.fromkeys(leaf.population for leaf in self.quantity.leaves):
            outside = missingness_checks.range_check(self.fit, population.rows.subset)
            if isinstance(outside, RuleOfThumb) and outside.fails:
                yield (
                    f"Caution: {outside.value:.0%} of the population is imputed outside the range "
                    "of the complete cases, where no check can test the model. Narrow it with "
                    "where=, or see what sensitivity() shows."
                )
                return

    @cached_property
    def _faults(self) -> list[str]:
        """The failed assumptions of the regression that this quantity rests on."""
        checks = residual_checks(self.fit)
        faults = ["the mean function misses a pattern"] if checks.mean.fails else []
        # A mean from least squares holds whatever the errors' distribution is.
        if self.fit.theta.improved or not all(map(_is_mean, self.quantity.leaves)):
            if checks.spread.fails:
                faults.append("the errors' spread depends on the covariates")
            elif checks.shape.fails:
                faults.append("the errors' shape depends on the covariates")
        if not faults and step_check(self.fit).fails:
            faults.append("the one-step estimate of theta disagrees with least squares")
        return faults

    @cached_property
    def _discrepancy(self) -> float:
        """The largest gap that is neither chance nor harmless, in standard errors; else 0."""
        if not self._has_robust or self._is_close:
            return 0.0
        gap = self._gap
        critical = -special.ndtri(FAILING_LEVEL / 2 / max(gap.testable.sum(), 1))  # Bonferroni
        sizes = np.abs(gap.estimate.value)
        real = (np.abs(gap.scores) > critical) & (sizes > np.maximum(self._harmless, self._unseen))
        with np.errstate(divide="ignore"):
            return float(_HARMLESS_BIAS * np.max(sizes[real] / self._harmless[real], initial=0.0))

    @property
    def _unseen(self) -> Floats:
        """What a few rare responses would change, had a small group happened to hold them."""
        counts = [leaf.population.respondents.counts for leaf in self.quantity.leaves]
        cases = max(np.median(np.concatenate(counts)), 1)
        return _UNSEEN * np.sqrt(self.covariance.variances(self._estimates[2]) / cases)

    @property
    def _is_trivial(self) -> bool:
        """Whether that gap is tiny beside the spread of single rows, as a huge sample can show."""
        rows = min(leaf.population.rows.counts.min() for leaf in self.quantity.leaves)
        return bool(self._discrepancy <= _TRIVIAL_SHARE * np.sqrt(rows))

    @property
    def _is_vouched_for(self) -> bool:
        """Whether a sound doubly robust estimate rules out a bias that matters."""
        if not self._is_close or missingness_checks.propensity_check(self.fit).fails:
            return False
        gap = self._gap
        bounded = np.abs(gap.estimate.value) + 2 * gap.std_err <= self._harmless
        return bool(np.all(gap.identical | (gap.testable & bounded)))

    @property
    def _remedy(self) -> str:
        if not self._has_robust:
            return (
                "No doubly robust estimate exists here, so add terms to the model or transform the "
                "response"
            )
        if missingness_checks.overlap_check(self.fit).fails:
            return (
                'The weights of estimator="adaptive" and "aipw" are extreme here, so first improve '
                "the model or propensity="
            )
        return 'Report estimator="adaptive" or "aipw", or improve the model'

    @cached_property
    def _estimates(self) -> list[Estimate]:
        return evaluate(self.quantity, [self.estimator, "aipw", "complete_case"])

    @cached_property
    def _has_robust(self) -> bool:
        return not (is_counterfactual(self.quantity) or np.isnan(self._estimates[1].value).all())

    @cached_property
    def _harmless(self) -> Floats:
        own = self._estimates[0]
        rounding = 1e-13 * np.abs(own.value)
        return _HARMLESS_BIAS * np.sqrt(self.covariance.variances(own)) + rounding

    @cached_property
    def _is_close(self) -> bool:
        """Whether the doubly robust estimate of every quantity is within a harmless distance."""
        if not self._has_robust:
            return False
        own, robust, _ = self._estimates
        return bool(np.all(np.abs(own.value - robust.value) <= self._harmless))

    @cached_property
    def _gap(self) -> Gap:
        own, robust, observed = self._estimates
        return measure_gap(own, robust, observed, [self.fit])


def _is_mean(leaf: Leaf) -> bool:
    """Of the formula's left side."""
    measure = leaf.measure
    if isinstance(measure, Moment):
        return measure.power == 1 and measure.scale is IDENTITY
    return isinstance(measure, Expectation) and measure.h.is_response


def _joined(clauses: Sequence[str]) -> str:
    return ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
