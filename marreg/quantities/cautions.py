"""The warning that the data contradict what an estimate assumes. Its summary repeats it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from marreg._notes import Note
from marreg._typing import Floats
from marreg.diagnostics import missingness_checks
from marreg.diagnostics.dispersion import dispersion_check
from marreg.diagnostics.group_checks import group_mean_check, group_spread_check
from marreg.diagnostics.residual_checks import residual_checks, step_check
from marreg.diagnostics.support_checks import heap_check, support_check
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Population
from marreg.estimators.weights import SHIFTED_BY_LAW
from marreg.exceptions import ModelWarning
from marreg.fitting.fit import Fit
from marreg.fitting.shrunken_residuals import has_short_residuals, narrow_spread_notes
from marreg.inference.checks.verdicts import FAILING_LEVEL, MOST_ROWS, Check, RuleOfThumb, Test
from marreg.inference.influence import Estimate
from marreg.inputs.specification.response import IDENTITY
from marreg.quantities.estimator_gap import Gap, measure_gap
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.moments import Expectation, Moment
from marreg.quantities.recipe import FOR_CHECKS, Leaf, Quantity, Stacked, applies, evaluate
from marreg.quantities.regression import Coefficients
from marreg.quantities.totals import Total

# A bias of half a standard error leaves a 95% interval covering 92%.
_HARMLESS_BIAS = 0.5
_TRIVIAL_SHARE = 0.01  # of a single row's standard deviation
_UNSEEN = 6.0  # three responses, each two standard deviations from what was seen
_ROWS_PER_GROUP = 200  # balancing a group takes at least as long as so many rows do
_REMEDY = 'report estimator="balanced"'
_NO_REMEDY = 'estimator="balanced" needs respondents at the settings in at=, so improve the model'
_MODEL_THE_SPREAD = (
    'refit with "wls" and variance="power" or "~ terms" to model the heteroskedasticity'
)
_NONROBUST = Note(
    "Caution: the errors' spread is not as the model says (heteroskedasticity), which nonrobust "
    'standard errors ignore; refit with cov_type="robust".',
    ModelWarning,
)


def caution(labelled: LabelledQuantity, *, thorough: bool = False) -> Note | None:
    """A one-sentence warning if the data contradict the estimate's assumptions, or None.

    A stack that mixes estimators, fits or at= is judged part by part.

    On large data the estimate is compared with "balanced" only if a test of the residuals gives
    cause, or if the caller is `thorough` because it needs that estimate anyway.
    """
    quantity = labelled.quantity
    checked = {m.fit: m.assessment or Assessment for m in labelled.fitted_models if m.check}
    alike: dict[tuple[str, Fit, bool], list[Leaf]] = {}
    for leaf in quantity.leaves:
        if not leaf.is_theta and leaf.population.fit in checked:
            key = (leaf.estimator, leaf.population.fit, leaf.population.counterfactual is None)
            alike.setdefault(key, []).append(leaf)
    parts = [
        checked[fit](
            quantity if leaves == quantity.leaves else Stacked(leaves), name, fit, thorough
        )
        for (name, fit, _), leaves in alike.items()
    ]
    if findings := list(dict.fromkeys(text for part in parts for text in part.findings())):
        remedy = _REMEDY if applies("balanced", quantity) else _NO_REMEDY
        if any(part.lacks_variance for part in parts):
            has_rival = remedy is _REMEDY
            remedy = f"{_MODEL_THE_SPREAD}, or {remedy}" if has_rival else _MODEL_THE_SPREAD
        consequence = "so this estimate may be biased and its interval may miss"
        return Note(f"Caution: {_joined(findings)}, {consequence}; {remedy}.", ModelWarning)
    return _NONROBUST if any(part.misuses_nonrobust for part in parts) else None


def shift_caution(labelled: LabelledQuantity) -> Note | None:
    """A warning if a shift relies on the Poisson distribution, and the counts do not follow it.

    That concerns the estimators that weight no respondents.
    """
    leaves = (leaf for leaf in labelled.quantity.leaves if not (leaf.is_theta or is_mean(leaf)))
    fits = {leaf.population.fit for leaf in leaves if not ESTIMATORS[leaf.estimator].weighting}
    checked = [model.fit for model in labelled.fitted_models if model.check and model.fit in fits]
    return SHIFTED_BY_LAW if any(dispersion_check(fit).fails for fit in checked) else None


def narrow_distribution_notes(labelled: LabelledQuantity) -> list[Note]:
    """Where at=, by= or where= leaves a distribution to residuals that the fit has shrunk."""
    checked = [m.fit for m in labelled.fitted_models if m.check and m.assessment is None]
    notes = []
    for leaf in labelled.quantity.leaves:
        population, fit = leaf.population, leaf.population.fit
        is_whole = population.counterfactual is None and population.codes is None
        if is_whole or fit not in checked or ESTIMATORS[leaf.estimator].keeps_responses:
            continue
        if "independent errors" in fit.law.assumptions and has_short_residuals(fit):
            notes += [] if is_mean(leaf) else narrow_spread_notes(fit, _of_means(population))
    return list(dict.fromkeys(notes))


def _of_means(population: Population) -> Floats:
    """The variance of the fitted means in each group, over that of its residuals."""
    fit, rows, pairs = population.fit, population.rows, population.pairs
    squares = np.ones(len(pairs.fitted)) if pairs.spread is None else pairs.spread.values**2
    with np.errstate(all="ignore"):
        deviations = pairs.fitted - rows.per_member(rows.means(rows.weights, pairs.fitted))
        of_residuals = rows.means(rows.weights, squares) * (fit.plain_masses @ fit.errors**2)
        return rows.means(rows.weights, deviations**2) / of_residuals


@dataclass(frozen=True)
class Assessment:
    """The checks of a quantity that has one estimator and one fit."""

    quantity: Quantity
    estimator: str
    fit: Fit
    thorough: bool

    def findings(self) -> Iterator[str]:
        definition = ESTIMATORS[self.estimator]
        if not definition.is_cautioned:
            return
        if definition.weighting or definition.between:
            yield from self._of_weighting()
        elif not definition.imputes:
            if missingness_checks.dependence_check(self.fit).fails and not self._is_close:
                yield "who responds depends on the covariates"
            return
        else:
            yield from [] if self._faults and self._bias_is_ruled_out else self._faults
            yield from self._extrapolation()
        if self._is_worth_comparing and self._differs:
            yield "the balanced estimate differs by more than chance"

    @property
    def lacks_variance(self) -> bool:
        """Whether the mean is right, and variance= could model the heteroskedasticity."""
        definition, fit = ESTIMATORS[self.estimator], self.fit
        if fit.spread or definition.weighting or not definition.imputes:
            return False
        faults = [check for check, _ in self._assumptions if check.fails]
        checks = residual_checks(fit)
        return (
            checks.spread in faults
            and not checks.mean.fails
            and not heap_check(fit).fails
            and "independent errors" in fit.law.assumptions
        )

    @property
    def misuses_nonrobust(self) -> bool:
        is_used = self.fit.method.cov_type == "nonrobust" and self._estimate.model_root is not None
        return is_used and residual_checks(self.fit).spread.fails

    def _of_weighting(self) -> Iterator[str]:
        overlap = missingness_checks.overlap_check(self.fit)
        if isinstance(overlap, RuleOfThumb) and overlap.fails:
            yield f"the weights are extreme, and keep {overlap.value:.0%} of the effective sample"
        elif missingness_checks.propensity_check(self.fit).fails:
            if not ESTIMATORS[self.estimator].imputes:
                yield "the propensity model misses a pattern in who responds"
            elif self._faults:
                yield "both the regression and the propensity model fail their checks"

    def _extrapolation(self) -> Iterator[str]:
        # On a smaller share of rows, a miss by a whole residual is under one standard error.
        material = self.fit.n_cases**-0.5
        for population in dict.fromkeys(leaf.population for leaf in self.quantity.leaves):
            if population.counterfactual is None:
                outside = missingness_checks.range_check(self.fit, population.rows.subset)
                if isinstance(outside, RuleOfThumb) and outside.fails and outside.value > material:
                    yield f"{outside.value:.0%} of the rows lie beyond all complete cases"
                    return

    @cached_property
    def _assumptions(self) -> list[tuple[Check, str]]:
        """The checks of what this quantity takes from the regression, and what a failure means."""
        fit, leaves, residuals = self.fit, self.quantity.leaves, residual_checks(self.fit)
        groupings = {id(c): c for leaf in leaves if (c := leaf.population.codes) is not None}
        omitted = "the model leaves out how the groups of by= or where= differ"
        unequal = "the errors' spread differs between the groups of by= or where="
        checks: list[tuple[Check, str]] = [(residuals.mean, "the mean function misses a pattern")]
        checks += [(group_mean_check(fit, codes), omitted) for codes in groupings.values()]
        # A mean from least squares holds whatever the errors' distribution is.
        are_means = all(map(is_mean, leaves))
        assumed = frozenset() if are_means else fit.law.assumptions
        if "Poisson dispersion" in assumed:
            checks.append((residuals.spread, "the counts do not vary as the Poisson family says"))
        elif fit.theta.improved or "independent errors" in assumed:
            part = "spread" if residuals.spread.fails or not residuals.shape.fails else "shape"
            errors = "standardised errors" if "modelled spread" in assumed else "errors"
            checks.append(
                (getattr(residuals, part), f"the {errors}' {part} depends on the covariates")
            )
        if "independent errors" in assumed:
            checks += [(group_spread_check(fit, codes), unequal) for codes in groupings.values()]
        ends = [heap_check(fit)]
        if not are_means or fit.sample.case_response.min() >= 0:  # a floor at 0 bends the mean too
            ends.append(support_check(fit))
        return checks + [(c, c.text) for c in ends if isinstance(c, RuleOfThumb) and c.fails][:1]

    @cached_property
    def _faults(self) -> list[str]:
        faults = [meaning for check, meaning in self._assumptions if check.fails]
        if not faults and step_check(self.fit).fails:
            return ["the one-step estimate of theta disagrees with least squares"]
        return faults

    @property
    def _is_worth_comparing(self) -> bool:
        populations = [leaf.population for leaf in self.quantity.leaves]
        overhead = _ROWS_PER_GROUP * sum(population.n_groups for population in populations)
        if self.thorough or overhead + sum(len(p.rows.subset) for p in populations) <= MOST_ROWS:
            return True
        if self._faults:  # "balanced" could clear these, but hardly in each of many groups
            return overhead <= MOST_ROWS
        return any(isinstance(c, Test) and c.pvalue < FAILING_LEVEL for c, _ in self._assumptions)

    @cached_property
    def _differs(self) -> bool:
        """Whether the gap to "balanced" is significant, and large enough to matter.

        It must be large beside both the standard error and the standard deviation of single rows.
        """
        if not self._has_balanced or self._is_close:
            return False
        gap, populations = self._gap, [leaf.population for leaf in self.quantity.leaves]
        critical = -special.ndtri(FAILING_LEVEL / 2 / max(gap.testable.sum(), 1))  # Bonferroni
        # What a few rare responses would change, had a small group happened to hold them.
        cases = np.median(np.concatenate([p.with_donors.respondents.counts for p in populations]))
        unseen = _UNSEEN * np.sqrt(self.fit.covariance.variances(self._observed) / max(cases, 1))
        rows = min(population.rows.counts.min() for population in populations)
        material = self._harmless * max(_TRIVIAL_SHARE * np.sqrt(rows) / _HARMLESS_BIAS, 1)
        is_large = np.abs(gap.estimate.value) > np.fmax(material, unseen)
        return bool(np.any(is_large & (np.abs(gap.scores) > critical)))

    @property
    def _bias_is_ruled_out(self) -> bool:
        """Whether the balanced estimate rules out a bias that matters."""
        if not (self._is_worth_comparing and self._is_close):
            return False
        gap = self._gap
        bounded = np.abs(gap.estimate.value) + 2 * gap.std_err <= self._harmless
        return bool(np.all(gap.identical | (gap.testable & bounded)))

    @cached_property
    def _estimate(self) -> Estimate:
        return evaluate(self.quantity, [self.estimator], FOR_CHECKS)[0]

    @cached_property
    def _balanced(self) -> Estimate:
        return evaluate(self.quantity, ["balanced"], FOR_CHECKS)[0]

    @cached_property
    def _observed(self) -> Estimate:
        return evaluate(self.quantity, ["complete_case"], FOR_CHECKS)[0]

    @property
    def _has_balanced(self) -> bool:
        return applies("balanced", self.quantity) and not np.isnan(self._balanced.value).all()

    @cached_property
    def _harmless(self) -> Floats:
        std_errs = np.sqrt(self.fit.covariance.variances(self._estimate))
        return _HARMLESS_BIAS * std_errs + 1e-13 * np.abs(self._estimate.value)

    @cached_property
    def _is_close(self) -> bool:
        """Whether the balanced estimate of every quantity is within a harmless distance."""
        if not self._has_balanced:
            return False
        return bool(np.all(np.abs(self._estimate.value - self._balanced.value) <= self._harmless))

    @cached_property
    def _gap(self) -> Gap:
        return measure_gap(self._estimate, self._balanced, self._observed, [self.fit], ())


def is_mean(leaf: Leaf) -> bool:
    """Whether the leaf depends on the distribution of the left side only through its mean."""
    measure = leaf.measure
    if isinstance(measure, Total):
        measure = measure.mean
    if isinstance(measure, Coefficients):
        return measure.is_linear_in_response
    if isinstance(measure, Moment):
        return measure.power == 1 and measure.scale is IDENTITY
    return isinstance(measure, Expectation) and measure.h.is_response


def _joined(clauses: Sequence[str]) -> str:
    return ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
