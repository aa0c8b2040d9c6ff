"""The methods of a fitted regression that return functionals."""

from collections.abc import Hashable
from typing import Any, TypedDict, Unpack

from marreg.functional import FunctionalResults
from marreg.quantities.builders import Catalogue
from marreg.quantities.expectations import Algorithm
from marreg.quantities.fitted_model import Request, Source


class Options(TypedDict, total=False):
    estimator: str
    by: Any
    where: Any
    at: Any
    algorithm: Algorithm


class Functionals:
    """The ready-made ones take the options of `functional`.

    They are about the response on its original scale, where the left side can be inverted.
    """

    _source: Source

    def functional(
        self,
        h: Any,
        *,
        estimator: str = "full",
        by: Any = None,
        where: Any = None,
        at: Any = None,
        algorithm: Algorithm = "auto",
    ) -> FunctionalResults:
        """Estimate E h(X, Y) over all rows, with or without a response.

        Parameters
        ----------
        h : str, callable or dict
            An expression in the data's names, such as ``"Ozone > 70"``; a function ``h(x, y)``
            that works row by row, with y on the scale of the formula's left side; or a dict of
            these, for several quantities with their joint covariance.
        estimator : str
            ``"full"``, ``"unweighted"``, ``"partial"``, ``"partial_unweighted"``, ``"ipw"``,
            ``"hajek"``, ``"aipw"``, ``"complete_case"`` or ``"adaptive"``.
        by : str, list of str or array_like, optional
            Estimate within each group.
        where : str, callable or array_like, optional
            A condition on the covariates that selects the rows to average over.
        at : dict or list of dict, optional
            Set covariates to these values on every row, as Stata's margins does.
        algorithm : {"auto", "exact"}
            ``"exact"`` forces the plain double sum, whose cost is rows times complete cases.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(res.functional("Ozone > 70.5").estimate, 3)
        0.175
        """
        return FunctionalResults(
            self._catalogue(estimator, by, where, at, algorithm).expectation(h)
        )

    def mean(self, **options: Unpack[Options]) -> FunctionalResults:
        """E Y."""
        return FunctionalResults(self._catalogue(**options).moment(1))

    def moment(self, k: float, **options: Unpack[Options]) -> FunctionalResults:
        """E Y**k, about zero."""
        return FunctionalResults(self._catalogue(**options).moment(k))

    def var(self, **options: Unpack[Options]) -> FunctionalResults:
        """The variance of Y."""
        return FunctionalResults(self._catalogue(**options).spread("var"))

    def std(self, **options: Unpack[Options]) -> FunctionalResults:
        """The standard deviation of Y."""
        return FunctionalResults(self._catalogue(**options).spread("std"))

    def covariance(self, column: Hashable, **options: Unpack[Options]) -> FunctionalResults:
        """The covariance of Y with a column."""
        return FunctionalResults(self._catalogue(**options).association("covariance", column))

    def correlation(self, column: Hashable, **options: Unpack[Options]) -> FunctionalResults:
        """The correlation of Y with a column."""
        return FunctionalResults(self._catalogue(**options).association("correlation", column))

    def cdf(self, t: Any, **options: Unpack[Options]) -> FunctionalResults:
        """P(Y <= t), for one t or several."""
        return FunctionalResults(self._catalogue(**options).cdf(t))

    def quantile(self, q: Any, **options: Unpack[Options]) -> FunctionalResults:
        """The smallest t with P(Y <= t) >= q, for one q or several."""
        return FunctionalResults(self._catalogue(**options).quantile(q))

    def gini(self, **options: Unpack[Options]) -> FunctionalResults:
        """The Gini coefficient of Y."""
        return FunctionalResults(self._catalogue(**options).gini())

    def _catalogue(
        self,
        estimator: str = "full",
        by: Any = None,
        where: Any = None,
        at: Any = None,
        algorithm: Algorithm = "auto",
        **unknown: Any,
    ) -> Catalogue:
        if unknown:
            raise TypeError(
                f"Unknown option {next(iter(unknown))!r}. "
                f"Use one of {list(Options.__annotations__)}."
            )
        return Catalogue(self._source, Request(estimator, by, where, at), algorithm)
