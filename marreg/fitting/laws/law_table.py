"""Which law a fit gets."""

from typing import TYPE_CHECKING

from marreg.fitting.laws.discrete_laws import BinomialLaw, PoissonLaw, TwoValuedLaw
from marreg.fitting.laws.location_scale_law import LocationScaleLaw
from marreg.fitting.laws.residual_law import ResidualLaw
from marreg.fitting.laws.response_law import ResponseLaw

if TYPE_CHECKING:
    from marreg.fitting.fit import Fit

# Each gives its law, or None if it does not describe the fit. The first that gives one is used.
LAWS = [BinomialLaw.of, PoissonLaw.of, TwoValuedLaw.of, LocationScaleLaw.of, ResidualLaw.of]


def law_of(fit: "Fit") -> ResponseLaw:
    return next(law for build in LAWS if (law := build(fit)) is not None)
