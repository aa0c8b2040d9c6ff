"""The model for a response that is measured at several visits, with dropout."""

from typing import Any, Literal, Self

import numpy as np

from marreg._messages import check_choice
from marreg._notes import in_replicate, warn_of
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.specification.design_options import copied_keywords, read_design
from marreg.longitudinal.estimating.visit_estimators import VISIT_ESTIMATORS
from marreg.longitudinal.fitted_visits import FittedVisits, VisitFitOptions
from marreg.longitudinal.longitudinal_results import MARLongitudinalResults
from marreg.longitudinal.mmrm.em import NormalFit
from marreg.longitudinal.mmrm.mixed_model import MixedModel
from marreg.longitudinal.mmrm.reference_based import ReferenceBased
from marreg.longitudinal.mmrm.scores import Scores
from marreg.longitudinal.reading.long_data import LongArguments, LongSpecification
from marreg.storage.pickling import PicklesFunctions


class MARLongitudinalRegression(PicklesFunctions):
    """Regression at each visit of a trial or panel, where dropout may depend on earlier visits.

    The model allows for dropout (attrition) that is missing at random (MAR). Every subject is kept,
    even one who was never seen. Whether a subject is seen at a visit may depend on the covariates
    and on all that was observed before it, but not on the missing response itself.

    Parameters
    ----------
    formula : str
        ``"response ~ baseline covariates"``, as for patsy. Every term gets its own coefficient at
        each visit, so the visit does not appear in it. The response is a number or a yes/no.
    data : DataFrame
        Long data, with a row for each subject and visit: a pandas or polars frame, a pyarrow table
        or a dict of columns. A missed visit is an absent row or an empty response, but a subject
        who was never seen needs at least one row in order to count.
    subject : str
        The column that identifies the subject.
    visit : str
        The column of the scheduled visit: numbers, dates, an ordered Categorical, or labels whose
        numbers give their order, such as ``"Week 2"`` and ``"Week 10"``.
    history : list of str, optional
        Other numeric columns that are measured at each visit, and whose earlier values may predict
        dropout or the response. They may have missing values.
    missing : {"raise", "indicator", "drop"}, default "raise"
        What to do with subjects who lack a covariate, as in `MARNonlinearRegression`.
    sample_weights : array_like or str, optional
        The subjects' survey weights, or the name of their column.
    subset : array_like, optional
        A mask of the subjects to use, with a value for each row of the data.
    eval_env : int, dict or patsy.EvalEnvironment, optional
        Where the formula's other names come from; by default, the caller's variables.

    Attributes
    ----------
    formula : str
        The formula.
    visits : list
        The visits, in order of time.

    Examples
    --------
    >>> import numpy as np, pandas as pd, marreg
    >>> rng = np.random.RandomState(0)
    >>> data = pd.DataFrame({"id": np.arange(600) // 3, "week": [2, 4, 8] * 200})
    >>> data["arm"] = data["id"] % 2
    >>> data["y"] = data["arm"] + rng.normal(size=(200, 3)).cumsum(axis=1).ravel()
    >>> left = (data.groupby("id")["y"].shift() < -0.5).groupby(data["id"]).cummax()
    >>> model = marreg.MARLongitudinalRegression("y ~ arm", data[~left], subject="id", visit="week")
    >>> effect = model.fit().mean(at={"arm": [0, 1]}, visit=8).contrast()
    >>> effect.params.round(2).to_dict()
    {'mean(y)[week=8, arm=1 - arm=0]': 0.98}
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: Any,
        visit: Any,
        history: Any = None,
        missing: str = "raise",
        sample_weights: Any = None,
        subset: Any = None,
        eval_env: Any = 0,
    ) -> None:
        given = LongArguments(
            formula, data, subject, visit, history, missing, sample_weights, subset
        )
        self._specify(given, Scope.of_caller(eval_env, owner=self))
        warn_of(self._long.spec.notes)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Build the model, as the constructor does.

        Parameters
        ----------
        formula : str
            ``"response ~ baseline covariates"``.
        data : DataFrame
            Long data, with a row for each subject and visit.
        **options
            ``subject``, ``visit`` and the other options of `MARLongitudinalRegression`.

        Returns
        -------
        MARLongitudinalRegression
            The model, ready for `fit`.
        """
        return cls(formula, data, **options)

    @property
    def endog_names(self) -> str:
        """The left side of the formula."""
        return self._long.spec.left.text

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients, visit by visit."""
        names = self._long.spec.mean.covariates.column_names
        return [f"{name}[{visit}]" for visit in self._long.visits.labels for name in names]

    def fit(
        self,
        *,
        estimator: str = "full",
        cov_type: Literal["robust", "HC0", "cluster", "survey"] = "robust",
        cov_kwds: dict[str, Any] | None = None,
        check: bool = True,
    ) -> MARLongitudinalResults:
        """Fit the mixed model for repeated measures (MMRM) by maximum likelihood.

        Parameters
        ----------
        estimator : {"full", "balanced", "ipw", "complete_case"}, default "full"
            The default estimator for this fit's quantities. ``"full"`` imputes from the mixed
            model. ``"balanced"`` also weights those who stay to resemble those who leave, and holds
            up where the model is wrong.
        cov_type : {"robust", "HC0", "cluster", "survey"}, default "robust"
            As in `MARNonlinearRegression.fit`. Subjects are the units, so ``"robust"`` already
            allows for the correlation between a subject's visits.
        cov_kwds : dict, optional
            As in `MARNonlinearRegression.fit`, with columns that describe whole subjects.
        check : bool, default True
            Whether to test the assumptions behind each result, and give a `ModelWarning` if they
            fail.

        Returns
        -------
        MARLongitudinalResults
            Each visit's coefficients, and the methods that estimate every other quantity.

        Raises
        ------
        IdentificationError
            If the subjects who are seen at a visit cannot determine its regression.
        """
        check_choice("estimator", estimator, VISIT_ESTIMATORS)
        check_choice("cov_type", cov_type, ("robust", "HC0", "cluster", "survey"))
        if not isinstance(check, bool | np.bool_):
            raise TypeError(f"check must be True or False; got {check!r}.")
        checks = bool(check) and not in_replicate()
        results = self._results(
            VisitFitOptions(estimator, cov_type, copied_keywords(cov_kwds), checks)
        )
        results._fitted.models[-1].warn_of_fit(asked_for_step=False)
        return results

    def _specify(self, arguments: LongArguments, scope: Scope) -> None:
        self._long = LongSpecification(arguments, scope)
        self.formula, self.visits = arguments.formula, list(self._long.visits.values)

    def _results(
        self,
        options: VisitFitOptions,
        saved: NormalFit | None = None,
        assumption: ReferenceBased | None = None,
    ) -> MARLongitudinalResults:
        spec = self._long.spec
        design = read_design(
            spec.table, options.cov_type, options.cov_kwds, spec.weights, spec.observed
        )
        scores = Scores(MixedModel(self._long.panel(design), options.cov_type, saved))
        return MARLongitudinalResults(self, FittedVisits(self._long, scores, assumption, options))
