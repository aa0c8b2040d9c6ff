"""What estimating the mixed model adds to influence values: the scores over their information.

The notation is that of `mixed_model`. The free parameters are A, and the lower triangle C for which
S = C + C'. With dropout alone, column t of (A, C') is the regression of measurement t on x and the
earlier innovations, and its score is that of least squares.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from marreg._typing import Floats, Ints, Rows
from marreg.exceptions import IdentificationError
from marreg.inference.influence import Subset, Term, group_totals
from marreg.inference.sampling_design import Resample
from marreg.longitudinal.mmrm.em import pattern_grams
from marreg.longitudinal.mmrm.mixed_model import Linearised, MixedModel
from marreg.longitudinal.mmrm.panel import length_to_last

_FULL_LEVERAGE = 1 - 1e-8
_BLOCK_ROWS = 8192  # so that a block stays in the processor's cache


def total_gradient(
    model: MixedModel, parts: Linearised, weights: Floats, groups: Ints | None, count: int
) -> Floats:
    """The gradient, (G, k, p + M, M), of each group's sums of `weights`, (b, k), times values."""
    size, width = model.coefficients.shape
    total = np.zeros((count, weights.shape[1], size + width, width))
    for features, unknown in parts.factors if len(weights) else ():
        own = total[:, :, : features.shape[1]]
        for column, each in enumerate(weights.T):
            if unknown.strides[0] == 0:  # the same on every row
                own[:, column] += (
                    group_totals(each, features, groups, count)[..., None] * unknown[0]
                )
            elif groups is None:
                own[0, column] += features.T @ (unknown * each[:, None])
            else:
                for position, part in enumerate(unknown.T):
                    own[:, column, :, position] += group_totals(
                        each * part, features, groups, count
                    )
    return total


class Scores:
    def __init__(self, model: MixedModel) -> None:
        self.model, panel = model, model.panel
        self.size, self.width = model.coefficients.shape
        self.features = model.features(np.arange(len(panel)), self.width)
        self.projections = model.directions.transpose(0, 2, 1) @ model.directions
        self.grams = pattern_grams(panel, self.features)
        self.counts = np.bincount(model.codes, panel.unit_weights)
        rows, columns = np.indices((self.size + self.width, self.width))
        self.is_free = rows - self.size <= columns
        self._latest: tuple[Resample, Scores] | None = None

    def refitted(self, resample: Resample) -> "Scores":
        """The scores of the model on a resample. The latest are kept, since every visit asks."""
        latest, model = self._latest, self.model
        if latest is None or latest[0] is not resample:
            refit = MixedModel(model.panel.resampled(resample), model.cov_type)
            self._latest = latest = resample, Scores(refit)
        return latest[1]

    def term(self, gradient: Floats) -> Term:
        """The influence term of quantities with this gradient in F, (q, p + M, M)."""
        panel, codes, count = self.model.panel, self.model.codes, len(gradient)
        slopes = np.zeros((*self.is_free.shape, count))
        in_parameters = self._to_matrix.T @ gradient.reshape(count, -1).T
        slopes[self.is_free] = len(panel) * linalg.cho_solve(self._information, in_parameters)
        expected = np.tensordot(self.projections, slopes[self.size :], 2)
        flat = slopes.reshape(len(slopes), -1)

        def values(rows: Rows, corrected: bool) -> Floats:
            errors = self._inflated if corrected else self.features[:, self.size :]
            by_error = (self.features[rows] @ flat).reshape(-1, self.width, count)
            scores = np.einsum("it,itq->iq", errors[rows], by_error) - expected.take(
                codes[rows], axis=0
            )
            return scores if panel.weights is None else panel.unit_weights[rows, None] * scores

        return Term(Subset(len(panel)), values)

    @cached_property
    def _to_matrix(self) -> sparse.csr_array:
        """The map from the free parameters to the entries of F."""
        rows, columns = np.nonzero(self.is_free)
        numbers, in_s = np.arange(len(rows)), rows >= self.size
        mirrored = (self.size + columns[in_s]) * self.width + rows[in_s] - self.size
        places = np.append(rows * self.width + columns, mirrored), np.append(numbers, numbers[in_s])
        return sparse.csr_array((np.ones(len(places[0])), places), (self.is_free.size, len(rows)))

    @cached_property
    def _information(self) -> tuple[Floats, bool]:
        """The observed information, factored.

        The expected one does not hold if dropout depends on Y.

        A subject's log-likelihood has the curvature |P F'z|^2 - trace(P S P S) / 2.
        """
        grams = self.grams.copy()
        grams[:, self.size :, self.size :] -= self.counts[:, None, None] * self.projections / 2
        in_f = np.tensordot(grams, self.projections, (0, 0)).transpose(0, 2, 1, 3)
        half = self._to_matrix.T @ in_f.reshape(self.is_free.size, -1)
        try:
            return linalg.cho_factor(self._to_matrix.T @ half.T)
        except linalg.LinAlgError:
            raise IdentificationError(
                "The gaps leave the covariance between the visits undetermined. Leave out visits "
                "that few subjects attended, or merge them."
            ) from None

    @cached_property
    def _inflated(self) -> Floats:
        """Each innovation, enlarged for its leverage; under clustering, as in Stata.

        The covariates' leverage counts as in HC3, and what the earlier visits add to it as in HC2.
        HC3 for those too overshoots the jackknife, since the visits' errors partly cancel in it.
        With gaps, a regression's leverage is shared out by how much of its innovation is known.
        """
        model, size = self.model, self.size
        columns, depths = np.ascontiguousarray(self.features.T), length_to_last(model.masks)
        errors = columns[size:].copy()
        for k, own in enumerate(errors):
            if model.cov_type == "cluster":
                cases = np.bincount(model.codes) @ model.masks[:, k]
                own *= np.sqrt(cases / (cases - size - k))
                continue
            known = self.projections[:, k, k] * (depths > k)
            gram = np.tensordot(known, self.grams, 1)
            weights = model.panel.unit_weights * known.take(model.codes)
            inverses = [
                np.linalg.pinv(gram[:end, :end], hermitian=True) for end in (size, size + k)
            ]
            for start in range(0, len(own), _BLOCK_ROWS):
                rows, left = slice(start, start + _BLOCK_ROWS), np.ones(1)
                for inverse in inverses:
                    part = columns[: len(inverse), rows]
                    leverage = weights[rows] * np.einsum("ji,ji->i", inverse @ part, part)
                    left = left * np.where(leverage < _FULL_LEVERAGE, 1 - leverage, 1.0)
                own[rows] /= np.sqrt(left)
        return np.ascontiguousarray(errors.T)
