"""A model with its data in one form, which fits itself once and remembers its answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd

from tests.laws.models import MODELS, Model, Trait

# Columns that repeat the question, and so are no part of the answer.
_ARGUMENTS = ["row", "subject", "time", "horizon", "at", "q"]


@dataclass(frozen=True, eq=False)
class Case:
    """A model and its data, and what is needed to put a question in the data's own terms.

    A law makes a second case with ``dataclasses.replace``. Each row keeps the index label of the
    row of the original sample that it came from.
    """

    model: Model
    data: pd.DataFrame
    people: pd.DataFrame
    """A few subjects' first rows, to predict for."""
    history: pd.DataFrame
    """All the rows of two clusters, to forecast from."""
    newdata: pd.DataFrame | None = None
    """What is passed to a method that takes the fitted rows by default."""
    time_unit: float = 1.0
    """How many of this case's units make one of the original's."""
    x_origin: float = 0.0
    x_scale: float = 1.0
    original_labels: dict = field(default_factory=dict)
    derive_fit: Callable | None = None
    """Gives the results, where they do not come straight from the fitter."""

    @property
    def formula(self):
        return f"{self.model.response} ~ {self.model.terms}"

    @property
    def options(self):
        return {
            name: value(self.data) if callable(value) else value
            for name, value in self.model.options.items()
        }

    @cached_property
    def fit(self):
        if self.derive_fit:
            return self.derive_fit()
        return self.model.fitter(self.formula, self.data, **self.options)

    @property
    def hazards(self):
        """The results of each hazard."""
        if Trait.JOINT in self.model.traits:
            return [self.fit.recurrent, self.fit.terminal]
        return (
            [self.fit[name] for name in self.fit]
            if Trait.STATES in self.model.traits
            else [self.fit]
        )

    @property
    def times(self):
        return self.time_unit * np.array([0.75, 1.55])

    @property
    def start(self):
        return self.time_unit * 0.45

    @property
    def x_values(self):
        return self.x_origin + self.x_scale * np.array([-0.5, 1.0])

    @property
    def frequencies(self):
        """How many rows each row stands for."""
        column = self.model.options.get("weights")
        return self.data[column] if column else pd.Series(1, self.data.index)

    def by_cluster(self, table):
        """Give a table of clusters their original labels and order."""
        return table.rename(index=self.original_labels).sort_index()

    def per_original_x(self, coefficients):
        """Put a value for each coefficient in the original unit of x."""
        is_x = coefficients.index.get_level_values(-1) == "x"
        return coefficients.mul(np.where(is_x, self.x_scale, 1), axis=0)

    @cached_property
    def _answers(self):
        return {}

    def ask(self, quantity):
        """Return the quantity as it comes, from each hazard in turn where it belongs to one."""
        if quantity.per_hazard:
            return [quantity.ask(part, self) for part in self.hazards]
        return [quantity.ask(self.fit if quantity.uses_fit else None, self)]

    def answer(self, quantity):
        """Return the quantity as a table of numbers."""
        if quantity.name not in self._answers:
            self._answers[quantity.name] = pd.concat(map(_numbers, self.ask(quantity)))
        return self._answers[quantity.name]


def _numbers(answer):
    if isinstance(answer, dict):
        answer = pd.DataFrame({name: np.ravel(value) for name, value in answer.items()})
    elif isinstance(answer, pd.Series):
        answer = answer.to_frame("estimate")
    elif not isinstance(answer, pd.DataFrame):
        answer = pd.DataFrame({"estimate": np.ravel(answer)})
    kept = [
        name
        for name, dtype in answer.dtypes.items()
        if dtype.kind in "biuf" and name not in _ARGUMENTS
    ]
    return answer[kept].astype(float)


@cache
def original_case(model_name):
    """Return the model on its sample as that was drawn."""
    (model,) = (model for model in MODELS if model.name == model_name)
    data = model.sample()
    people = data.drop_duplicates("subject").iloc[[0, 1, 7]]
    living = data[data.groupby("id")["death"].transform("sum") == 0] if "death" in data else data
    with_censoring = living.loc[living["status"] == 0, "id"].unique()
    history = living[living["id"].isin(with_censoring[:2])]
    return Case(model, data, people, history)
