"""The names of a model, as statsmodels' tools look for them."""

from typing import TYPE_CHECKING

from lpsfrailty._data.design import Design
from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from formulaic import ModelSpec


class Model:
    """A model's formula and design matrix, as a fit's ``model`` holds them.

    The attributes have the names that statsmodels uses.
    """

    def __init__(self, design: Design) -> None:
        self._design = design

    @property
    def formula(self) -> str:
        """The model's formula, as one line of text."""
        return self._design.source.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the regression coefficients, in the order of ``params``."""
        return list(self._design.names)

    @property
    def exog(self) -> Array:
        """The design matrix of the fixed effects, which cannot be changed.

        It has a row for each row used in the fit, in the order of the data, and a column for each
        of ``exog_names``. It has no intercept, and no columns for ``pspline()`` or ``tvc()``.
        """
        return self._design.exog

    @property
    def model_spec(self) -> "ModelSpec":
        """The coding of the fixed effects, as a ``ModelSpec`` of formulaic.

        ``model_spec.get_model_matrix(newdata)`` returns the columns of ``exog`` for new data, with
        the fitted levels, knots and centres. As in formulaic, incomplete rows are dropped.
        """
        return self._design.model_spec

    @property
    def endog_names(self) -> str:
        """The left side of the formula, such as ``"Surv(time, status)"``."""
        return self._design.response
