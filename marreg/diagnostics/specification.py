"""Full imputation against the doubly robust estimator."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from marreg.estimation.estimate import difference
from marreg.inference.covariance import Covariance
from marreg.quantities.evaluation import evaluate
from marreg.quantities.recipe import AS_OBSERVED
from marreg.quantities.source import Described


@dataclass(frozen=True)
class SpecificationTest:
    """A Wald test that "full" and "aipw" estimate the same thing."""

    statistic: float
    pvalue: float
    df: int


def specification_test(described: Described, covariance: Covariance) -> SpecificationTest:
    gap = difference(*evaluate(described.quantity, AS_OBSERVED, ["full", "aipw"]))
    matrix = covariance.matrix(gap)
    statistic = float(gap.value @ np.linalg.pinv(matrix) @ gap.value)
    df = int(np.linalg.matrix_rank(matrix))
    return SpecificationTest(statistic, float(stats.chi2.sf(statistic, df)), df)
