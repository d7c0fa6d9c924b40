"""Terms to a matrix, by formulaic, in a way that can be replayed on new rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.utils.cast import as_columns
from interface_meta import override

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.expression import Expression
from bayes_pjsb.data.formula import Terms
from bayes_pjsb.data.limits import check_width
from bayes_pjsb.data.table import check_finite, is_label, name_rows
from bayes_pjsb.errors import DataError, SpecError, count, first


def evaluate_numbers(expression: Expression, frame: pd.DataFrame, state: dict[str, Any]) -> Array:
    """A response or an offset: one finite number a row."""
    value = frame[expression.column] if expression.column else expression.evaluate(frame, state)
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), len(frame))
    except (TypeError, ValueError):
        raise DataError(
            f"{expression.text!r} must give one number for each row. Check its columns."
        ) from None
    return check_finite(expression.column or expression.text, np.array(numbers), frame)


def _stack(columns: Sequence[Any], rows: int) -> Array:
    # Column-major, because the likelihood reads whole columns.
    matrix = np.empty((rows, len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


class _Materializer(PandasMaterializer):  # type: ignore[misc]
    """formulaic's encoder, with our evaluation of factors and checks before it allocates."""

    @override
    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        value = (
            self.context["encoder"]
            .terms.factors[expr]
            .evaluate(self.context["frame"], spec.transform_state, spec)
        )
        if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "OU":
            value = pd.Series(value, dtype=object)
        if not isinstance(value, dict) and np.shape(value)[:1] != (self.nrows,):
            raise SpecError(f"The term {expr!r} must give one value for each row. Check its brackets.")
        return value, set()

    @override
    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        # Integers overflow silently in an interaction.
        return self.data[name] if is_label(self.data[name]) else self.data[name].astype(float), set()

    def _width(self, expr: str, spec: Any) -> int:
        factor = self.factor_cache[expr]
        if factor.metadata.kind.value != "categorical":
            columns = as_columns(factor.values) if factor.metadata.kind.value == "numerical" else None
            return len(columns) if isinstance(columns, dict) else 1
        if expr in spec.encoder_state:
            return len(spec.encoder_state[expr][1]["categories"])
        levels = len(pd.unique(pd.Series(factor.values.__wrapped__)))
        if levels < 2:
            raise DataError(f"{expr!r} has only one level, so it can have no effect. Leave it out.")
        return levels

    def _check_levels(self, expr: str, levels: list[Any]) -> None:
        values = pd.Series(self.factor_cache[expr].values.__wrapped__)
        if (unseen := ~values.isin(levels).to_numpy()).any():
            named = first(map(repr, values[unseen].drop_duplicates().tolist()))
            raise DataError(
                f"{expr!r} has a level that the model does not know, {named}, in "
                f"{count(int(unseen.sum()), 'row')} {name_rows(self.context['frame'], unseen)}. "
                f"Its levels are {first(map(repr, levels), 12)}. Recode or drop those rows."
            )

    @override
    def _build_model_matrix(self, spec: Any, drop_rows: Sequence[int]) -> Any:
        factors = {expr: self._width(expr, spec) for expr in self.factor_cache}
        widths = {str(term): prod(factors[f.expr] for f in term.factors) for term in spec.formula}
        check_width(sum(widths.values()), self.nrows, max(widths, key=widths.__getitem__, default=""))
        matrix = super()._build_model_matrix(spec, drop_rows)
        for expr, (_, state) in matrix.model_spec.encoder_state.items():
            if "categories" in state:
                self._check_levels(expr, state["categories"])
        return matrix

    @override
    def _combine_columns(self, cols: Sequence[tuple[str, Any]], spec: Any, drop_rows: Sequence[int]) -> Array:
        return _stack([values for _, values in cols], self.nrows)


@dataclass
class Encoder:
    """Learns levels, knots and centres from the first rows that it encodes, and keeps to them."""

    terms: Terms
    names: tuple[str, ...] = ()
    _spec: Any = field(default=None, repr=False)

    def _plain_columns(self, frame: pd.DataFrame) -> dict[str, Any] | None:
        """The columns, if each term is the intercept or a numeric column. These need no encoding."""
        columns: dict[str, Any] = {}
        for term in self.terms.formula:
            name = term.factors[0].expr
            factor = self.terms.factors.get(name)
            if len(term.factors) == 1 and factor is None and name == "1":
                columns["Intercept"] = 1.0
            elif len(term.factors) == 1 and factor and factor.column and not is_label(frame[factor.column]):
                columns[name] = frame[factor.column].to_numpy()
            else:
                return None
        return columns

    def _materialise(self, frame: pd.DataFrame) -> Array:
        # formulaic aligns on the index, which may repeat.
        materializer = _Materializer(frame.reset_index(drop=True), {"encoder": self, "frame": frame})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # Unknown levels are an error here, raised once they are all known.
                warnings.simplefilter("ignore", DataMismatchWarning)
                warnings.filterwarnings("ignore", "Constructing a Categorical")
                spec = self.terms.formula if self._spec is None else self._spec
                matrix = materializer.get_model_matrix(spec, output="numpy", na_action="ignore")
        except (DataError, SpecError):
            raise
        except (FormulaicError, KeyError, TypeError, ValueError) as error:
            if isinstance(error.__cause__, DataError | SpecError):
                raise error.__cause__ from None
            raise DataError(f"Cannot encode the terms '{self.terms.formula}': {error}") from None
        self._spec = matrix.model_spec
        self.names = tuple(self._spec.column_names)
        return np.asarray(matrix.__wrapped__)

    def __call__(self, frame: pd.DataFrame) -> Array:
        if "Intercept" in self.terms.factors:
            raise SpecError("A column named 'Intercept' would be taken for the intercept. Rename it.")
        if (columns := self._plain_columns(frame)) is None:
            matrix = self._materialise(frame)
        else:
            check_width(len(columns), len(frame), next(reversed(columns), ""))
            self.names, matrix = tuple(columns), _stack(list(columns.values()), len(frame))
        for name, column in zip(self.names, matrix.T, strict=True):
            check_finite(name, column, frame)
        return matrix
