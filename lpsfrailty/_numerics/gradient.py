"""Values that carry their gradient in a model's parameters, for the delta method."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._numerics import Array


class ValueAndGradient(NamedTuple):
    """Values, usually of shape (rows, times), and a gradient with a further axis of parameters."""

    value: Array
    gradient: Array

    def gradient_of_log(self) -> Array:
        """Return the gradient of the log of the values, and 0 where a value is 0."""
        return self.gradient / np.where(self.value > 0, self.value, np.inf)[..., None]

    def log(self) -> "ValueAndGradient":
        """Return the logs of the values, with their gradient."""
        return ValueAndGradient(np.log(self.value), self.gradient_of_log())

    def zero_for_each_row(self) -> "ValueAndGradient":
        """Return a value of 0 at one time for each row, in the same parameters."""
        return ValueAndGradient(
            np.zeros_like(self.value[:, :1]), np.zeros_like(self.gradient[:, :1])
        )
