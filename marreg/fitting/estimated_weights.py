"""Theta's influence values under weights that are estimated with it.

They come from linearising the equations of theta and of the variance's gamma together. Under a
right mean function the weights' error vanishes in large samples, but real curves are seldom right,
and the weights magnify any misfit where the spread is small.
"""

from typing import Any

import numpy as np

from marreg._block_matrix import BlockMatrix, identity_like
from marreg._typing import Floats
from marreg._wide_matrix import row_squares, scaled_and_mapped, weighted_gram
from marreg.fitting.mean_curvature import weighted_curvature
from marreg.fitting.sample import Sample
from marreg.fitting.variance_model import FittedVariance, VarianceModel, require_positive_means
from marreg.least_squares.block_inverses import inverse_of
from marreg.least_squares.curve import LinearCurve
from marreg.least_squares.solve import LeastSquares

_MOST_DIFFERENCED = 30  # parameters, each of which costs two Jacobians
_STEP = 1e-3  # by which a difference moves the means, in standard deviations of the errors


class EstimatedWeights:
    """Theta's equation under estimated weights, in the coordinates of the fit's basis."""

    def __init__(
        self, fit: LeastSquares, precision: Floats, sample: Sample, model: VarianceModel
    ) -> None:
        self._fit, self._curve, survey = fit, sample.case_curve, sample.case_weights
        gradient, fitted = fit.basis.gradient, sample.case_curve.values(fit.params)
        (cases, size), residuals = gradient.shape, sample.case_response - fitted
        # Theta's equation is that these, times the gradient, add up to 0.
        self._scores = precision * residuals * (1.0 if survey is None else survey) / cases
        self._sigma = np.sqrt(self._scores @ residuals)
        if model.is_power:
            std_errs = self._sigma * np.sqrt(row_squares(gradient) / (cases - size))
            require_positive_means(fitted, "with a response", std_errs)
        self.variance = variance = FittedVariance(model, fitted, residuals, survey)

        in_gamma = np.pad(2 * variance.basis[1:] * self._scores @ gradient, ((1, 0), (0, 0)))
        through_gamma = np.linalg.solve(variance.information, in_gamma)
        of_gamma = variance.in_theta(gradient).T
        if isinstance(gradient, BlockMatrix):
            feedback: Any = BlockMatrix((size, size), of_gamma, through_gamma)
        else:
            feedback = of_gamma @ through_gamma
        inverse = inverse_of(self._information() - feedback)
        self._to_theta = np.vstack([inverse, -through_gamma @ inverse])

    def influence(self, with_fixed_weights: Floats, of_gamma: Floats) -> Any:
        """Theta's influence values, from those under known weights and from gamma's scores."""
        ones = np.ones(len(of_gamma))
        return scaled_and_mapped(with_fixed_weights, ones, list(of_gamma.T), self._to_theta)

    def _information(self) -> Any:
        """Minus the derivative of theta's equation in theta.

        The part from the weights and that from the mean's curvature partly cancel, so where the
        second is unavailable both are left out, which gives the expected information.
        """
        fit, in_mean = self._fit, self.variance.spread.in_mean
        information, size = identity_like(fit.basis.gradient), len(fit.params)
        if not isinstance(self._curve, LinearCurve):
            if size > _MOST_DIFFERENCED or not fit.interior:
                return information
            steps = np.full(size, _STEP * self._sigma)
            with np.errstate(all="ignore"):
                information = information - weighted_curvature(
                    self._curve, fit.params, fit.basis.to_params, steps, self._scores
                )
        if in_mean is None:
            return information
        return information + weighted_gram(fit.basis.gradient, 2 * self._scores * in_mean)
