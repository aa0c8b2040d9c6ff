"""A Hausman test of full imputation against the doubly robust estimator."""

import textwrap
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from marreg._messages import WIDTH
from marreg._notes import reasons
from marreg.exceptions import UnavailableError
from marreg.fitting.propensity import Propensity
from marreg.quantities.estimator_gap import Gap, measure_gap
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import FOR_CHECKS, evaluate, fits_of, is_counterfactual

# A component with a share s of the leading one's variance rests on about s m of the m complete
# cases, as the step between two close points of a distribution function does. With fewer cases
# than this, the test rejects too often.
_FEWEST_CASES = 40
_LARGEST_CUT = 0.15
_CLUSTERS_PER_COMPONENT = 10


@dataclass(frozen=True, repr=False)
class SpecificationTest:
    """A Hausman test of ``"full"`` against ``"aipw"``.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis. For one quantity it is the square of the normal score
        that corresponds to the t ratio of the difference.
    pvalue : float
        Small if the two estimators differ by more than chance.
    df : int
        The number of distinct differences; 0 if the two estimators are identical.
    null : str
        The null hypothesis in words.
    notes : tuple of str
        What was left out of the test, and what to do if it rejects.
    """

    statistic: float
    pvalue: float
    df: int
    notes: tuple[str, ...] = ()
    null: str = '"full" and "aipw" estimate the same thing, as they do if the regression holds'

    def __repr__(self) -> str:
        lines = [
            "Specification test",
            f"H0: {self.null}.",
            f"chi2({self.df}) = {self.statistic:.3f}, p-value = {self.pvalue:.3g}",
            *self.notes,
        ]
        return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="    ") for line in lines)


def specification_test(labelled: LabelledQuantity) -> SpecificationTest:
    quantity = labelled.quantity
    if is_counterfactual(quantity):
        raise UnavailableError(
            'The test needs "aipw", which needs responses observed at the covariates in at=. '
            "Check the model with res.diagnostics() instead."
        )
    full, robust, observed = evaluate(quantity, ["full", "aipw", "complete_case"], FOR_CHECKS)
    if np.isnan(robust.value).all():
        raise UnavailableError(f'The test needs "aipw". {reasons(robust.notes)}')
    fits = fits_of(quantity)
    models = [
        p.logistic for fit in fits if isinstance(p := fit.propensity, Propensity) and p.logistic
    ]
    gap = measure_gap(full, robust, observed, fits, models)
    left_out = [labelled.names[k] for k in np.flatnonzero(~(gap.testable | gap.identical))]
    notes = [_left_out(left_out)] if left_out else []
    if not gap.testable.any():
        if left_out:
            raise UnavailableError(f"There is nothing to test. {notes[0]}")
        same = "The two estimators are identical here, so the test says nothing about the model."
        return SpecificationTest(0.0, 1.0, 0, (same,))
    statistic, df = _wald(gap, min(fit.n_cases for fit in fits))
    pvalue = float(special.chdtrc(df, statistic))
    if pvalue < 0.05:
        notes.append('They differ at the 5% level: report estimator="balanced".')
    return SpecificationTest(statistic, pvalue, df, tuple(notes))


def _left_out(names: list[str]) -> str:
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
    return (
        'Left out, because "aipw" is unavailable or h is the same for all observed responses: '
        f"{shown}."
    )


def _wald(gap: Gap, cases: int) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom.

    It uses those principal components of the correlation matrix that the sample can measure.
    """
    chosen = np.flatnonzero(gap.testable)
    scaling = sparse.diags(1 / np.where(gap.testable, gap.std_err, 1.0), format="csr")[chosen]
    correlation = gap.covariance.matrix(gap.estimate.mapped(gap.scores[chosen], scaling))
    np.fill_diagonal(correlation, 1.0)  # numerical errors are independent of the rest
    roots, vectors = np.linalg.eigh(correlation)
    kept = np.flatnonzero(roots > min(_FEWEST_CASES / cases, _LARGEST_CUT) * roots[-1])
    clusters = gap.covariance.design.clusters
    if clusters is not None:
        kept = kept[-max((clusters.max() + 1) // _CLUSTERS_PER_COMPONENT, 1) :]
    return float(np.sum((gap.scores[chosen] @ vectors[:, kept]) ** 2 / roots[kept])), len(kept)
