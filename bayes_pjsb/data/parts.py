"""One part of a formula on some rows: its matrix, its offset and its groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.encoding import Encoder, evaluate_numbers
from bayes_pjsb.data.formula import FormulaPart
from bayes_pjsb.data.rank import Matrix
from bayes_pjsb.data.table import label_text
from bayes_pjsb.errors import SpecError


@dataclass(frozen=True)
class Grouping:
    """A group term on some rows. `codes` are positions in `levels`, the groups that occur in them."""

    name: str
    names: tuple[str, ...]
    matrix: Array
    levels: pd.Index
    codes: Array


@dataclass(frozen=True)
class Part:
    """`terms` gives each term's columns of `matrix`, and `variables` the columns of the data that it reads."""

    names: tuple[str, ...]
    matrix: Matrix
    offset: Array | None
    groups: tuple[Grouping, ...]
    terms: dict[str, slice] = field(default_factory=dict)
    variables: dict[str, frozenset[str]] = field(default_factory=dict)

    def take(self, rows: slice | Array) -> "Part":
        groups = tuple(
            replace(group, matrix=group.matrix[rows], codes=group.codes[rows]) for group in self.groups
        )
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, matrix=self.matrix[rows], offset=offset, groups=groups)

    def columns(self) -> Iterator[tuple[str, Array]]:
        """Every computed column, with its name."""
        if isinstance(self.matrix, np.ndarray):
            yield from zip(self.names, self.matrix.T, strict=True)
        else:
            by_column = sparse.csc_array(self.matrix)
            for name, start, stop in zip(self.names, by_column.indptr, by_column.indptr[1:], strict=False):
                column = np.zeros(by_column.shape[0])
                column[by_column.indices[start:stop]] = by_column.data[start:stop]
                yield name, column
        if self.offset is not None:
            yield "offset", self.offset
        for group in self.groups:
            yield from zip(group.names, group.matrix.T, strict=True)


def _group_codes(frame: pd.DataFrame, by: tuple[str, ...]) -> tuple[Array, pd.Index]:
    labels = frame[by[0]].astype(object).map(label_text)
    for name in by[1:]:
        # The escape keeps ("a:b", "c") apart from ("a", "b:c").
        labels = labels + ":" + frame[name].astype(object).map(lambda v: label_text(v).replace(":", r"\:"))
    codes, levels = pd.factorize(labels, sort=True)
    return codes, pd.Index(levels, dtype=object)


class PartEncoder:
    """Encodes a part of the formula, on the model's rows or any others, as it learnt to from `frame`."""

    def __init__(self, formula: FormulaPart, frame: pd.DataFrame):
        self._formula = formula
        self.fixed = Encoder(formula.terms, frame)
        self._groups = [Encoder(group.terms, frame, fixed=False) for group in formula.groups]
        self._state: dict[str, Any] = {}

    def _groupings(self, frame: pd.DataFrame) -> Iterator[Grouping]:
        seen: dict[str, list[str]] = {}
        for term, encoder in zip(self._formula.groups, self._groups, strict=True):
            by, matrix = ":".join(term.by), encoder(frame)
            if not encoder.names or set(encoder.names) & set(seen.get(by, ())):
                raise SpecError(
                    f"The group terms for {by!r} are empty or repeat an effect. "
                    "Write (1 + x | g), or (1 | g) + (0 + x | g)."
                )
            name = f"{by}_{len(seen[by]) + 1}" if by in seen else by
            seen.setdefault(by, []).extend(encoder.names)
            codes, levels = _group_codes(frame, term.by)
            yield Grouping(name, encoder.names, matrix, levels, codes)

    def __call__(self, frame: pd.DataFrame) -> Part:
        matrix = self.fixed(frame)
        offsets = [evaluate_numbers(offset, frame, self._state) for offset in self._formula.offsets]
        offset = np.sum(offsets, axis=0) if offsets else None
        groups = tuple(self._groupings(frame))
        return Part(self.fixed.names, matrix, offset, groups, self.fixed.terms, self.fixed.variables)
