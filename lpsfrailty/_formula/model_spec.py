"""The fixed effects of a fit, as a formulaic ``ModelSpec`` that can code new data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, SimpleFormula
from formulaic.materializers import NAAction
from formulaic.materializers.base import EncodedTermStructure
from formulaic.utils.variables import Variable
from scipy import sparse

from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._formula.formulaic_adapter import SpecWithDottedNames
from lpsfrailty._formula.matrix import DesignMatrixBuilder
from lpsfrailty._formula.messages import format_list


@dataclass(frozen=True)
class FixedEffectsSpec(SpecWithDottedNames):
    """A ``ModelSpec`` whose variables keep R's meaning, and whose columns are the fitted ones.

    ``encode`` turns data into a frame of all the fitted columns, with NaN in incomplete rows.
    """

    encode: Callable[[Any], pd.DataFrame] | None = field(default=None, repr=False, compare=False)

    def get_model_matrix(
        self,
        data: Any,
        context: Mapping[str, Any] | None = None,
        drop_rows: set[int] | None = None,
        **attr_overrides: Any,
    ) -> ModelMatrix:
        """Return the model matrix of new data, with the fitted levels, knots and centres.

        The arguments are formulaic's. ``context`` is not needed, since the fit has kept the
        functions and values that its formula uses.
        """
        if attr_overrides:
            return self.update(**attr_overrides).get_model_matrix(data, context, drop_rows)
        check_choice("output", self.output, ("pandas", "numpy", "sparse"))
        assert self.encode is not None and self.structure is not None
        if set(self.terms) != {row.term for row in self.structure}:
            raise FormulaError(
                "This ModelSpec codes only the fitted terms, so its formula cannot be replaced. "
                "For some of those terms use subset()."
            )
        frame = self.encode(data)
        incomplete = frame.isna().any(axis=1).to_numpy()
        if self.na_action is NAAction.RAISE and incomplete.any():
            raise DataError(f"Rows {format_list(frame.index[incomplete])} have missing values.")
        dropped = set() if drop_rows is None else drop_rows  # formulaic adds to the caller's set
        if self.na_action is NAAction.DROP:
            dropped.update(np.flatnonzero(incomplete).tolist())
        matrix = frame.loc[~np.isin(np.arange(len(frame)), list(dropped)), list(self.column_names)]
        if self.output == "numpy":
            return ModelMatrix(matrix.to_numpy(), spec=self)
        if self.output == "sparse":
            return ModelMatrix(sparse.csc_matrix(matrix.to_numpy()), spec=self)
        return ModelMatrix(matrix, spec=self)

    def differentiate(self, *wrt: str, use_sympy: bool = False) -> NoReturn:
        """Refuse, since formulaic cannot see into the terms, which have R's meaning."""
        raise FormulaError(
            "The ModelSpec of a fit cannot be differentiated. Take the difference of "
            "get_model_matrix() between two nearby values of the variable."
        )


def fixed_effects_spec(
    builder: DesignMatrixBuilder,
    term_of_column: Mapping[str, str],
    encode: Callable[[Any], pd.DataFrame],
) -> FixedEffectsSpec:
    """Restrict a builder's spec to the fitted columns, which come with the labels of their terms.

    The intercept and the strata's main effects are left out, as the baseline hazards hold them.
    """
    columns: dict[str, list[str]] = {}
    for name, term in term_of_column.items():
        columns.setdefault(term, []).append(name)
    data_columns = {
        variable.label: variable.expression.columns for variable in builder.variables.values()
    }
    structure = []
    for label in dict.fromkeys([*columns, *builder.structure]):
        term, scoped_terms, _ = builder.structure[label]
        scoped_terms = [scoped.copy(without_values=True) for scoped in scoped_terms]
        for part in (part for scoped in scoped_terms for part in scoped.factors):
            part.factor.variables = {
                Variable(name, roles=["value"], source="data")
                for name in data_columns[part.factor.expr]
            }
        structure.append(EncodedTermStructure(term, scoped_terms, columns.get(label, [])))
    return FixedEffectsSpec(
        formula=SimpleFormula([row.term for row in structure], _ordering="none"),
        materializer="pandas",
        output="pandas",
        structure=structure,
        encoder_state=dict(builder.spec.encoder_state),
        encode=encode,
    )
