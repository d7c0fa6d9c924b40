"""One factor of a term: its value on some rows, and the columns that code it."""

import functools
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec
from formulaic.transforms import C
from formulaic.utils.cast import as_columns
from scipy import sparse

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataError, SpecError
from bayes_pjsb.formula.expression import Expression
from bayes_pjsb.formula.limits import check_width
from bayes_pjsb.tables import is_label, label_text, unknown_level


class Coding(NamedTuple):
    """Named columns, with a row for each level of a factor or each column of a numeric one."""

    names: list[str]
    matrix: sparse.csr_array


class Meaning(NamedTuple):
    """What a coded column measures: a variable or an expression, and the level that it indicates, if any."""

    variable: str
    level: str | None = None


@functools.lru_cache(maxsize=32)
def _selection(columns: int, kept: tuple[int, ...]) -> sparse.csr_array:
    return sparse.csr_array(sparse.identity(columns, format="csr")[:, list(kept)])


@dataclass
class Factor:
    """One factor of a term. It learns its levels or columns from the first rows that it is called on.

    Its value is each row's position in `levels`, or, if it has none, an array with a row for each of its columns.
    `codings[True]` leaves out what an intercept spans, and `codings[False]` is whole.
    """

    label: str
    expression: Expression
    levels: list[Any] = field(default_factory=list)
    spans_intercept: bool = False
    codings: dict[bool, Coding] = field(default_factory=dict)
    _state: dict[str, Any] = field(default_factory=dict)

    def __call__(self, frame: pd.DataFrame) -> Array:
        name = self.expression.column
        if name:
            return self._of_column(frame[name], frame)
        value = self.expression.evaluate(frame, self._state)
        if not isinstance(value, dict) and np.shape(value)[:1] != (len(frame),):
            raise SpecError(f"The term {self.label!r} must give one value for each row. Check its brackets.")
        if not isinstance(value, FactorValues):
            text = np.ndim(value) == 1 and is_label(pd.Series(value))
            value = C(value) if text else FactorValues(value)
        try:
            categorical = value.__formulaic_metadata__.kind.value == "categorical"
            if not categorical:
                return self._numbers(value, len(frame))
            column = pd.Series(value.__wrapped__)
            if not self.codings:
                self._learn_contrasts(self._distinct(column), value.__formulaic_metadata__)
            return self._codes(column, frame)
        except (DataError, SpecError):
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"Cannot encode the term {self.label!r}: {error}") from None

    def _of_column(self, column: pd.Series, frame: pd.DataFrame) -> Array:
        """A column alone is a number or has treatment contrasts, which formulaic takes milliseconds to set up."""
        if not self.codings and is_label(column):
            self.levels = list(pd.Categorical(self._distinct(column)).categories)
            self.spans_intercept = True
            size = len(self.levels)
            indicators = [f"{self.label}[{level}]" for level in self.levels]
            contrasts = [f"{self.label}[T.{level}]" for level in self.levels[1:]]
            self.codings[False] = Coding(indicators, _selection(size, tuple(range(size))))
            self.codings[True] = Coding(contrasts, _selection(size, tuple(range(1, size))))
        elif not self.codings:
            self.codings[False] = Coding([self.label], _selection(1, (0,)))
        return self._codes(column, frame) if self.levels else column.to_numpy(dtype=float)[None]

    def _numbers(self, value: Any, rows: int) -> Array:
        columns = as_columns(value)
        about = value.__formulaic_metadata__
        several = isinstance(columns, dict)
        if not self.codings:
            self.spans_intercept = about.spans_intercept
            keys = list(columns) if several else [None]
            names = [
                about.format.format(name=self.label, field=key) if several else self.label for key in keys
            ]
            for reduced in {False, self.spans_intercept}:
                kept = [j for j, key in enumerate(keys) if not (reduced and key == about.drop_field)]
                self.codings[reduced] = Coding([names[j] for j in kept], _selection(len(keys), tuple(kept)))
        # As floats, because integers overflow silently in an interaction.
        if several:
            return np.array(list(columns.values()), dtype=float).reshape(len(columns), rows)
        return np.asarray(value.__wrapped__, dtype=float)[None]

    def _codes(self, column: pd.Series, frame: pd.DataFrame) -> Array:
        codes, found = pd.factorize(column, use_na_sentinel=False)
        position = {level: j for j, level in enumerate(self.levels)}
        codes = np.array([position.get(level, -1) for level in found], dtype=np.intp)[codes]
        unseen = codes < 0
        if unseen.any():
            raise unknown_level(self.label, column, unseen, self.levels, frame)
        return np.asarray(codes)

    def _distinct(self, column: pd.Series) -> pd.Series:
        found = pd.Series(column.unique())
        if len(found) < 2:
            raise DataError(f"{self.label!r} has only one level, so it can have no effect. Leave it out.")
        check_width(len(found), 1, self.label)
        return found.cat.remove_unused_categories() if isinstance(found.dtype, pd.CategoricalDtype) else found

    def _learn_contrasts(self, found: pd.Series, about: Any) -> None:
        state: dict[str, Any] = {}
        options = {"drop_rows": [], "encoder_state": state, "model_spec": ModelSpec([], output="sparse")}
        with warnings.catch_warnings():
            # A value outside C()'s `levels` is an error of ours, which names its rows.
            warnings.simplefilter("ignore")
            about.encoder(found, reduced_rank=False, **options)
        self.levels = state["categories"]
        self.spans_intercept = about.spans_intercept
        for reduced in {False, self.spans_intercept}:
            coded = about.encoder(pd.Series(self.levels), reduced_rank=reduced, **options)
            form = coded.__formulaic_metadata__
            names = [form.format.format(name=self.label, field=key) for key in form.column_names]
            self.codings[reduced] = Coding(names, sparse.csr_array(coded.__wrapped__, dtype=float))

    def meanings(self, reduced: bool) -> tuple[list[Meaning], list[Meaning]]:
        """The meaning of each coded column, and the reference level if the columns indicate all the others."""
        coding = self.codings[reduced]
        column = self.expression.column
        rows, columns = coding.matrix.nonzero()
        if not (self.levels and np.array_equal(coding.matrix[rows, columns], np.ones(len(coding.names)))):
            return [Meaning(column if column and not self.levels else name) for name in coding.names], []
        variable = column or (min(self.expression.labels) if self.expression.labels else self.label)
        levels = [Meaning(variable, label_text(level)) for level in self.levels]
        others = np.setdiff1d(np.arange(len(levels)), rows)
        return [levels[row] for row in rows[np.argsort(columns)]], [levels[row] for row in others]

    def degrees(self, reduced: bool) -> list[int]:
        """The degree of each of its coded columns as a polynomial."""
        size = len(self.codings[reduced].names)
        if self.levels:
            return [1] * size
        if "poly" in self.expression.functions:
            return list(range(1, size + 1))
        return [self.expression.degree] * size

    def dense(self, value: Array, reduced: bool) -> Array:
        """The coded columns as a dense array, transposed."""
        coding = self.codings[reduced].matrix
        if self.levels:
            return np.asarray(coding.T.toarray().take(value, axis=1))
        return np.asarray(coding.T @ value) if reduced else value

    def compressed(self, value: Array, reduced: bool) -> sparse.csr_array:
        """The coded columns as a sparse matrix."""
        if self.levels:
            return self.codings[reduced].matrix[value]
        return sparse.csr_array(self.dense(value, reduced).T)

    def nonzeros(self, value: Array, reduced: bool) -> Array:
        """How many of its coded columns are not zero, in each row."""
        if self.levels:
            return np.asarray(np.diff(self.codings[reduced].matrix.indptr)[value])
        return np.asarray(np.count_nonzero(self.dense(value, reduced), axis=0))
