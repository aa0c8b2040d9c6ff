"""A law of the response needs one class and one entry in the table of laws."""

import numpy as np
from numpy.testing import assert_allclose

from marreg.double_sum.summands import General
from marreg.fitting.laws import law_table
from marreg.fitting.laws.discrete_laws import TwoValuedLaw
from tests.support import events, fitted


class RareEventLaw(TwoValuedLaw):
    """Imputes half as many events as the model says, so that its results can be told apart."""

    def sums(self, h, pairs, weightings):
        def on(rows):
            bound = h.on(rows)
            return lambda y: (bound(y.copy()) + bound(0 * y)) / 2

        return super().sums(General(h.width, on), pairs, weightings)


def test_every_quantity_and_report_follows_a_new_law(monkeypatch):
    data = events()
    usual = fitted(data, "b ~ x + d").mean(by="g")
    monkeypatch.setattr(law_table, "LAWS", [RareEventLaw.of, *law_table.LAWS])
    res = fitted(data, "b ~ x + d")
    halved = res.mean(by="g")
    assert_allclose(halved.params, usual.params / 2)
    assert_allclose(halved.bse, usual.bse / 2)
    share = res.mean().estimate
    assert_allclose(res.var().estimate, share * (1 - share))
    assert_allclose(res.gini().estimate, 1 - share)
    assert res.quantile([0.99 - share, 1.01 - share]).params.tolist() == [0, 1]
    assert np.isfinite(res.mean().comparison()["std_err"]).all()
    assert "mean function" in str(res.diagnostics())
