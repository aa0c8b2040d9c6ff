"""The paper's designs with their true values, and a Monte Carlo runner for any design."""

from marreg.simulation.designs import PaperDesign
from marreg.simulation.runner import MonteCarloResults, monte_carlo

__all__ = ["MonteCarloResults", "PaperDesign", "monte_carlo"]
