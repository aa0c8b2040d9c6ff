"""The calls to marreg that a combination stands for."""

from functools import cached_property

import numpy as np
import pandas as pd

import marreg
from tests.crossing.options import THRESHOLD
from tests.crossing.samples import make_sample

COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]
FAR_AWAY = 1e12  # a null that no interval reaches, which spares the search for a tipping point


class Analysis:
    """`alter` changes the sample once the options have added their columns to it."""

    def __init__(self, combination, alter=lambda sample: sample):
        self.combination, self.alter, self.fact = combination, alter, combination.fact
        self.sample = make_sample(self.fact("seed"), self.fact("response"), self.fact("recode"))
        self.sample = alter(self.sample.with_columns(**{"w": 1.0} | self.arguments("columns")))

    @property
    def data(self):
        return self.sample.data

    @property
    def weights(self):
        return self.data["w"].to_numpy()

    def with_options(self, **changes):
        return Analysis(self.combination.but(**changes), self.alter)

    def arguments(self, stage):
        merged = {}
        for option in self.combination.options:
            part = option.arguments[stage] or {}
            merged |= part(self) if callable(part) else part
        return merged

    @cached_property
    def results(self):
        constructor = self.fact("model_class", marreg.MARNonlinearRegression)
        return constructor(data=self.data, **self.arguments("model")).fit(**self.arguments("fit"))

    def filled_in(self, argument):
        if isinstance(argument, str):
            return argument.format(m="m" if self.fact("plain_m") else self.fact("threshold"))
        return self.fact("threshold") if argument is THRESHOLD else argument

    def levels(self, *arguments, **changes):
        """The quantity before any contrast: by setting, then by group, then by component."""
        arguments = map(self.filled_in, arguments or self.fact("arguments"))
        method = getattr(self.results, self.fact("method"))
        return method(*arguments, **self.arguments("call") | changes)

    def contrasted(self, levels):
        return levels.contrast(kind=self.fact("kind")) if self.fact("kind") else levels

    def quantity(self, *arguments, **changes):
        return self.contrasted(self.levels(*arguments, **changes))

    def deltas(self):
        shifts = self.fact("shifts")
        if self.fact("as_series"):
            return pd.Series(row_deltas(self.sample, shifts), self.data.index)
        if None in shifts:
            return [shifts[None]]
        return {self.sample.written(condition): [delta] for condition, delta in shifts.items()}

    def figures(self, quantity=None):
        """A row of `COLUMNS` for each component, under the deltas if there are any."""
        quantity = self.quantity() if quantity is None else quantity
        if self.fact("shifts"):
            return quantity.sensitivity(self.deltas(), null=FAR_AWAY)[COLUMNS].to_numpy()
        return quantity.summary_frame()[COLUMNS].to_numpy()


def row_deltas(sample, shifts):
    return np.sum([delta * sample.meets(condition) for condition, delta in shifts.items()], axis=0)
