"""One part of a formula on some rows: its matrix, its offset, its smooths and its groups."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_pjsb.arrays import Array, Matrix
from bayes_pjsb.design.encoding import Encoder, evaluate_numbers
from bayes_pjsb.design.groups import group_codes
from bayes_pjsb.design.smooths import SmoothEncoder
from bayes_pjsb.design.splines import Basis
from bayes_pjsb.design.terms import Grouping, Smooth, Term
from bayes_pjsb.errors import SpecError
from bayes_pjsb.formula.parsing import FormulaPart


@dataclass(frozen=True, eq=False)
class Part(Term):
    """The plain columns, with the part's other terms.

    `terms` gives each plain term's columns of `matrix`, and `variables` the columns of the data that it reads.
    """

    offset: Array | None
    smooths: tuple[Smooth, ...]
    groups: tuple[Grouping, ...]
    terms: dict[str, slice]
    variables: dict[str, frozenset[str]]

    def take(self, rows: slice | Array) -> Self:
        return replace(
            self,
            matrix=self.matrix[rows],
            offset=None if self.offset is None else self.offset[rows],
            smooths=tuple(term.take(rows) for term in self.smooths),
            groups=tuple(term.take(rows) for term in self.groups),
        )

    @property
    def straight_names(self) -> list[str]:
        """The plain columns that are the straight parts of its smooths."""
        labels = {label for smooth in self.smooths for label in smooth.written.linear}
        return [name for label, where in self.terms.items() if label in labels for name in self.names[where]]

    def stacked(self) -> Matrix:
        """The plain columns, then those of the smooths."""
        if not self.smooths:
            return self.matrix
        pieces = [self.matrix, *(term.matrix for term in self.smooths)]
        if sparse.issparse(self.matrix):
            return sparse.csr_array(sparse.hstack(pieces))
        # The optimiser reads one column at a time.
        stacked = np.empty((len(pieces[-1]), sum(piece.shape[1] for piece in pieces)), order="F")
        return np.concatenate(pieces, axis=1, out=stacked)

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
        for term in (*self.groups, *self.smooths):
            yield from zip(term.names, term.matrix.T, strict=True)


class PartEncoder:
    """The encoder of one part of the formula. It learns from `frame`, and can then encode any rows.

    `part` is that of the model's rows. `bases` has those that its smooths are to use, by their names. Its other
    surfaces start with a finer basis if it is to be `fine`.
    """

    def __init__(
        self,
        formula: FormulaPart,
        frame: pd.DataFrame,
        weights: Array | None,
        bases: Mapping[str, Basis],
        fine: bool = False,
    ):
        self._formula = formula
        self.fixed = Encoder(formula.terms, frame)
        self._groups = [Encoder(group.terms, frame, fixed=False) for group in formula.groups]
        self._smooths = [SmoothEncoder(term, frame, weights, bases, fine) for term in formula.smooths]
        self._state: dict[str, Any] = {}
        self.part = self._complete(self.fixed.matrix, frame)

    def _groupings(self, frame: pd.DataFrame) -> Iterator[Grouping]:
        seen: dict[str, list[str]] = {}
        taken = {":".join(term.by) for term in self._formula.groups}
        for term, encoder in zip(self._formula.groups, self._groups, strict=True):
            name = by = ":".join(term.by)
            if not encoder.names or set(encoder.names) & set(seen.get(by, ())):
                raise SpecError(
                    f"The group terms for {by!r} are empty or repeat an effect. "
                    "Write (1 + x | g), or (1 | g) + (0 + x | g)."
                )
            if by in seen:
                # A further term of g is g_2, or has the next number that names no other term.
                numbered = (f"{by}_{number}" for number in itertools.count(len(seen[by]) + 1))
                name = next(each for each in numbered if each not in taken)
                taken.add(name)
            seen.setdefault(by, []).extend(encoder.names)
            codes, levels = group_codes(frame, term.by)
            yield Grouping(
                encoder.names, encoder(frame), name, term.by, levels, codes, monomials=encoder.monomials
            )

    def __call__(self, frame: pd.DataFrame) -> Part:
        return self._complete(self.fixed(frame), frame)

    def updated(self, part: Part, frame: pd.DataFrame, name: str) -> Part:
        """The part of `frame`, given that of rows which differ from them only in the variable `name`."""
        smooths: list[Smooth] = []
        for term, encoder in zip(self._formula.smooths, self._smooths, strict=True):
            kept = (smooth for smooth in part.smooths if smooth.written is term)
            reads = any(name in each.columns(frame.columns) for each in term.expressions())
            smooths += encoder(frame) if reads else kept
        matrix = self.fixed.updated(part.matrix, frame, name)
        groups = tuple(self._groupings(frame))
        return replace(part, matrix=matrix, offset=self._offset(frame), smooths=tuple(smooths), groups=groups)

    def _offset(self, frame: pd.DataFrame) -> Array | None:
        offsets = [evaluate_numbers(offset, frame, self._state) for offset in self._formula.offsets]
        return np.sum(offsets, axis=0) if offsets else None

    def _complete(self, matrix: Matrix, frame: pd.DataFrame) -> Part:
        offset = self._offset(frame)
        groups = tuple(self._groupings(frame))
        smooths = tuple(smooth for encoder in self._smooths for smooth in encoder(frame))
        return Part(
            self.fixed.names,
            matrix,
            offset,
            smooths,
            groups,
            self.fixed.terms,
            self.fixed.variables,
            monomials=self.fixed.monomials,
        )
