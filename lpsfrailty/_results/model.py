"""The names of a model, as statsmodels' tools look for them."""

from lpsfrailty._data.design import Design


class Model:
    """A formula bound to data."""

    def __init__(self, design: Design) -> None:
        self._design = design

    @property
    def formula(self) -> str:
        """The formula, on one line."""
        return self._design.source.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the regression coefficients."""
        return list(self._design.names)

    @property
    def endog_names(self) -> str:
        """The response, as it was written."""
        return self._design.response
