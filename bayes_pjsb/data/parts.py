"""One part of a formula on some rows: its matrix, its offset and its groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.encoding import Encoder, evaluate_numbers
from bayes_pjsb.data.formula import FormulaPart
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
    names: tuple[str, ...]
    matrix: Array
    offset: Array | None
    groups: tuple[Grouping, ...]

    def take(self, rows: slice | Array) -> "Part":
        groups = tuple(
            replace(group, matrix=group.matrix[rows], codes=group.codes[rows]) for group in self.groups
        )
        return Part(self.names, self.matrix[rows], None if self.offset is None else self.offset[rows], groups)

    def columns(self) -> Iterator[tuple[str, Array]]:
        """Every computed column, with its name."""
        yield from zip(self.names, self.matrix.T, strict=True)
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
    """Encodes a part of the formula, first on the model's rows and then on any others."""

    def __init__(self, formula: FormulaPart):
        self._formula = formula
        self._fixed = Encoder(formula.terms)
        self._groups = [Encoder(group.terms) for group in formula.groups]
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
        matrix = self._fixed(frame)
        offsets = [evaluate_numbers(offset, frame, self._state) for offset in self._formula.offsets]
        offset = np.sum(offsets, axis=0) if offsets else None
        return Part(self._fixed.names, matrix, offset, tuple(self._groupings(frame)))
