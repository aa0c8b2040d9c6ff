"""Whether fitted values plus residuals look like the responses at the ends of their range."""

import numpy as np

from marreg.fitting.fit import Fit, per_fit
from marreg.inference.checks.verdicts import NotApplicable, RuleOfThumb, examined

_MATERIAL_SHARE = 0.01
# Under the model, the expected number of responses beyond the most extreme one is about exponential
# with mean 1. It exceeds this limit once in a thousand samples.
_MOST_EXPECTED_BEYOND = 7.0
_HEAP_SHARE, _FEWEST_IN_A_HEAP = 0.05, 8
_OTHER_LAW = NotApplicable("The responses are not imputed from residuals.")


@per_fit
def support_check(fit: Fit) -> RuleOfThumb | NotApplicable:
    """The share of the complete cases' imputations beyond the least or the greatest response."""
    if "independent errors" not in fit.law.assumptions:
        return _OTHER_LAW
    responses = fit.sample.case_response
    rows, lowest, highest = examined(len(responses)), responses.min(), responses.max()
    fitted, errors = fit.case_fitted[rows], np.sort(fit.errors[rows])
    spread = 1.0 if fit.modelled_spread is None else fit.modelled_spread.cases.values[rows]
    margin = 1e-9 * (highest - lowest) + 1e-12 * max(-lowest, highest)
    below = errors.searchsorted(np.sort((lowest - margin - fitted) / spread)).mean() / len(errors)
    above = 1 - errors.searchsorted(np.sort((highest + margin - fitted) / spread)).mean() / len(
        errors
    )
    share = float(max(below, above))
    end = (
        f"below {lowest:.4g}, the least" if below > above else f"above {highest:.4g}, the greatest"
    )
    fails = share > max(_MATERIAL_SHARE, _MOST_EXPECTED_BEYOND / len(responses))
    return RuleOfThumb(share, fails, f"{share:.0%} of the imputed responses lie {end} observed")


@per_fit
def heap_check(fit: Fit) -> RuleOfThumb | NotApplicable:
    """The share of the responses at an end of their range, or in a spike at zero."""
    if "independent errors" not in fit.law.assumptions:
        return _OTHER_LAW
    responses = fit.sample.case_response[examined(fit.n_cases)]
    values, counts = np.unique(responses, return_counts=True)
    is_spike = (values == 0) & (counts > 2 * counts[values != 0].max(initial=0))
    is_spike[[0, -1]] = True
    heap = int(np.argmax(counts * is_spike))
    share = counts[heap] / len(responses)
    fails = share > _HEAP_SHARE and counts[heap] >= _FEWEST_IN_A_HEAP and not fit.is_perfect
    text = f"{share:.0%} of the responses are heaped at {values[heap]:z.4g}"
    return RuleOfThumb(float(share), bool(fails), text)
