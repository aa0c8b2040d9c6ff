"""One visit of the mixed model, as the `Fit` that quantities are defined on."""

from functools import cached_property

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.exceptions import InferenceWarning
from marreg.fitting.fit import Fit
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method, Theta
from marreg.inference.covariance import Covariance
from marreg.inference.imputation_error import WithImputationError
from marreg.inference.influence import Estimate, Subset, Term, TermSum
from marreg.inference.sampling_design import Resample
from marreg.least_squares.curve import LinearCurve
from marreg.longitudinal.mmrm.error_law import ErrorLaw
from marreg.longitudinal.mmrm.mixed_model import MixedModel
from marreg.longitudinal.mmrm.reference_based import ReferenceBased
from marreg.longitudinal.mmrm.scores import Scores, total_gradient

UNCORRECTED = Note(
    "Over visits, the finite-population correction is applied only where nothing is imputed, since "
    "it must not shrink the error of imputing. The other standard errors are somewhat too large.",
    InferenceWarning,
)


class VisitFit(Fit):
    """The fit at one visit.

    Its rows are the subjects, and its complete cases those who are seen at the visit.

    Theta is the visit's coefficients: those of least squares on the responses, with the missing
    ones imputed under MAR or under the `assumption`.
    """

    cells = None
    replicate_thetas = None  # replicate weights act through the influence values

    def __init__(self, scores: Scores, visit: int, assumption: ReferenceBased | None) -> None:
        self.scores, self.visit, self.assumption = scores, visit, assumption
        self.model: MixedModel = scores.model
        model, panel = self.model, self.model.panel
        size = len(panel.exog_names)
        params = model.parameters.coefficients[:, panel.position(visit)]
        if assumption is not None:
            self._shifts = assumption.shifts(model, np.arange(len(panel)), visit)
            self._moved = (panel.unit_weights * self._shifts.values) @ model.x / len(panel)
            params = params + model.to_params @ self._moved
        sample = Sample(
            curve=LinearCurve(panel.exog),
            response=panel.responses[:, visit],
            observed=panel.seen[:, visit],
            weights=panel.weights,
            design=panel.design,
            propensity=panel.exog.copy,
            variance=None,
        )
        # Every subject bears on theta, and not just the complete cases: see `coefficients`.
        nothing = np.empty((0, size))
        theta = Theta(
            params=params,
            to_params=np.eye(size),
            influence=nothing,
            corrected=nothing,
            model_cov=nothing,
            inflation=np.empty(0),
            converged=model.parameters.converged,
            improved=False,
            notes=(),
        )
        super().__init__(sample, Method("ml", model.cov_type, panel.exog_names, None, None), theta)
        ever_seen = int(np.count_nonzero(panel.stay))
        self.covariance = Covariance(model.cov_type, panel.design, ever_seen - size)
        self._error_laws: dict[tuple[int, int | None], ErrorLaw] = {}

    def error_law(self, stage: int, nodes: int | None) -> ErrorLaw:
        """The law of the error in this visit's response, given the first `stage` visits."""
        if (key := (stage, nodes)) not in self._error_laws:
            self._error_laws[key] = ErrorLaw(self.model, stage, self.visit, nodes)
        return self._error_laws[key]

    @cached_property
    def notes(self) -> list[Note]:
        notes, design = [*self.model.notes, *self.sample.design.notes], self.sample.design
        is_uncorrected = design.imputation_error is not None and not self.sample.observed.all()
        return [*notes, UNCORRECTED] if is_uncorrected else notes

    def refitted(self, resample: Resample) -> "VisitFit":
        assumption = self.assumption and self.assumption.take(resample.rows)
        return VisitFit(self.scores.refitted(resample), self.visit, assumption)

    def linear_in_theta(self, value: Floats, slopes: Floats) -> Estimate:
        return self.coefficients.mapped(value, slopes.T)

    @cached_property
    def model_root(self) -> Floats:
        variances, directions = np.linalg.eigh(self.covariance.matrix(self.coefficients))
        return (directions * np.sqrt(np.maximum(variances, 0.0))).T

    @cached_property
    def coefficients(self) -> Estimate:
        model, size = self.model, len(self.theta.params)
        loadings = model.root[model.panel.position(self.visit)]
        gradient = np.zeros((size, size + len(loadings), len(loadings)))
        gradient[:, :size] = model.to_params[:, :, None] * loadings
        terms = []
        if self.assumption is not None:
            weights = model.panel.unit_weights[:, None] * model.x @ model.to_params.T / self.nobs
            gradient += total_gradient(model, self._shifts, weights, None, 1)[0]
            terms.append(self._sampled_shifts(weights))
        psi = TermSum([*terms, self.scores.term(gradient)], (1, size))
        return Estimate(
            self.theta.params,
            WithImputationError(psi, {}) if self.sample.observed.all() else psi,
            self.nobs,
            np.zeros(size),
            inverse_df=np.full(size, 1 / self.df_resid),
        )

    def _sampled_shifts(self, weights: Floats) -> Term:
        """The influence values of least squares, for the regression of the shifts on x."""
        x = self.model.x
        residuals = self.nobs * (self._shifts.values - x @ self._moved)
        leverage = self.model.panel.unit_weights * np.einsum("ij,ij->i", x, x) / self.nobs

        def values(rows: Rows, corrected: bool) -> Floats:
            own = residuals[rows] / (1 - leverage[rows].clip(max=0.5) * corrected)
            return weights[rows] * own[:, None]

        return Term(Subset(self.nobs), values)
