"""The designs of Müller's Section 6.2."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from marreg._messages import check_choice
from marreg._typing import Floats
from marreg.model import MARNonlinearRegression


@dataclass(frozen=True)
class _Regression:
    formula: str
    params: dict[str, float]
    mean: Callable[[Floats, Floats, Floats], Floats]


_REGRESSIONS = {
    "linear": _Regression("y ~ 0 + x", {"x": 2.0}, lambda x, u, v: 2 * x),
    "cosine": _Regression("y ~ cos(theta * x)", {"theta": 2.0}, lambda x, u, v: np.cos(2 * x)),
    "two_slopes": _Regression("y ~ 0 + x + u", {"x": 2.0, "u": -1.0}, lambda x, u, v: 2 * x - u),
    "intercept": _Regression(
        "y ~ x + u", {"Intercept": 0.0, "x": 2.0, "u": -1.0}, lambda x, u, v: 2 * x - u
    ),
    "quadratic": _Regression(
        "y ~ 0 + x + u + I(v ** 2)",
        {"x": 2.0, "u": -1.0, "I(v ** 2)": 0.5},
        lambda x, u, v: 2 * x - u + 0.5 * v**2,
    ),
}
_FAR = 1e4  # where a density's tail shows whether it is lighter than exp(-|e|)


@dataclass(frozen=True)
class PaperDesign:
    """Covariates x, u and v uniform on (-1, 1), and a response seen with probability expit(x).

    Parameters
    ----------
    regression : {"linear", "cosine", "two_slopes", "intercept", "quadratic"}
        2x; cos(2x); 2x - u; the same fitted with an intercept; or 2x - u + v**2 / 2.
    n : int
        The number of rows.
    errors : frozen scipy.stats distribution, optional
        The distribution of the errors, which must be continuous and is centred at its mean.
        Standard normal by default.
    missing : bool
        If False, every response is observed.

    References
    ----------
    Müller, U. U. (2009). Estimating linear functionals in nonlinear regression with responses
    missing at random. *The Annals of Statistics* 37(5A), 2245-2277. Section 6.2.

    Examples
    --------
    >>> design = PaperDesign("linear", n=100)
    >>> round(design.truth["y**2"], 4)
    2.3333
    >>> design.model(design.generate(0)).fit().nobs
    100
    """

    regression: str = "linear"
    n: int = 100
    errors: Any = None
    missing: bool = True

    def __post_init__(self) -> None:
        check_choice("regression", self.regression, _REGRESSIONS)
        if not isinstance(self.n, int | np.integer) or self.n < 1:
            raise ValueError(f"n must be a positive whole number; got {self.n!r}.")
        if not (hasattr(self._law, "logpdf") and np.isfinite(self._centre)):
            raise ValueError(
                "errors must be a continuous distribution with a mean, such as scipy.stats.t(10)."
            )

    @property
    def formula(self) -> str:
        """The formula of the right model."""
        return _REGRESSIONS[self.regression].formula

    @property
    def params(self) -> dict[str, float]:
        """The true theta."""
        return dict(_REGRESSIONS[self.regression].params)

    @cached_property
    def truth(self) -> dict[str, float]:
        """E h(X, Y) by quadrature, keyed by the expression for h, where it exists."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        x, u, v = np.meshgrid(nodes, nodes, nodes, indexing="ij")
        mass = np.einsum("i,j,k", weights, weights, weights) / 8
        mean, law = _REGRESSIONS[self.regression].mean(x, u, v), self._law
        values = {
            "y": mean,
            "y**2": mean**2 + law.var(),
            "y <= 1": law.cdf(1 - mean + self._centre),
        }
        with np.errstate(all="ignore"):
            if np.all(law.logpdf([-_FAR, _FAR]) < -1.001 * _FAR):
                generating = np.array([self._moment_generating(t) for t in nodes])
                values["x*exp(x*y)"] = x * np.exp(x * mean) * generating[:, None, None]
        integrals = {h: float(np.sum(mass * value)) for h, value in values.items()}
        return {h: round(value, 14) + 0.0 for h, value in integrals.items() if np.isfinite(value)}

    def generate(self, rng: Any = None) -> pd.DataFrame:
        """Draw one sample.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        DataFrame
            ``y`` (NaN where missing), ``x``, ``u``, ``v``, and the true propensity ``pi``.
        """
        rng = np.random.default_rng(rng)
        x, u, v = rng.uniform(-1, 1, (3, self.n))
        errors = self._law.rvs(size=self.n, random_state=rng) - self._centre
        propensity = special.expit(x) if self.missing else np.ones(self.n)
        y = np.where(
            rng.random(self.n) < propensity,
            _REGRESSIONS[self.regression].mean(x, u, v) + errors,
            np.nan,
        )
        return pd.DataFrame(
            np.column_stack([y, x, u, v, propensity]), columns=["y", "x", "u", "v", "pi"]
        )

    def model(self, data: pd.DataFrame, **options: Any) -> MARNonlinearRegression:
        """Build the right model, started at the true theta.

        Parameters
        ----------
        data : DataFrame
            A sample from `generate`.
        **options
            Those of `marreg.MARNonlinearRegression`. The paper's inverse probability weighting
            has ``propensity=data["pi"]``.

        Returns
        -------
        MARNonlinearRegression
            The model, ready for ``fit``.
        """
        options = {"start_params": self.params, "eval_env": -1, **options}
        return MARNonlinearRegression(self.formula, data=data, **options)

    @cached_property
    def _law(self) -> Any:
        return stats.norm() if self.errors is None else self.errors

    @cached_property
    def _centre(self) -> float:
        return float(self._law.mean())

    def _moment_generating(self, t: float) -> float:
        def integrand(e: float) -> float:
            return float(np.exp(t * (e - self._centre) + self._law.logpdf(e)))

        lower, upper = self._law.support()
        halves = ((lower, self._centre), (self._centre, upper))
        return sum(integrate.quad(integrand, *half)[0] for half in halves)
