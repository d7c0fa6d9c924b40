"""A formula and a table, checked and turned into arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.data.columns import assemble, read_columns, read_new, usable_rows
from bayes_pjsb.data.encoding import evaluate_numbers
from bayes_pjsb.data.formula import Formula, parse
from bayes_pjsb.data.parts import Part, PartEncoder
from bayes_pjsb.data.rank import full_rank_factor
from bayes_pjsb.data.response import BOUNDARIES, check_bounds, read_weights, to_unit, warn_of_pile_up
from bayes_pjsb.data.table import is_label
from bayes_pjsb.errors import DataError, SpecError, count

MISSING = ("drop", "error")
_CONSTANT = parse("y ~ 1").parts["quantile"]


@dataclass(frozen=True)
class Rows:
    """Encoded rows. `parts` hold those of `index` that are `complete`."""

    index: pd.Index
    complete: Array
    parts: dict[str, Part]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a model uses.

    Attributes
    ----------
    frame
        The columns that the formula reads.
    y, unit
        The response as given, and on [0, 1] after any squeezing.
    masses
        The limits that have a point mass: "zero", "one", both or neither.
    factors
        For each part, the triangular R with R′R = X′X / n over all rows; for a sparse X, only its scales.
    kept
        Which rows of the table these are; `dropped` counts those left out for a missing value.
    """

    formula: Formula
    frame: pd.DataFrame
    covariates: tuple[str, ...]
    y: Array
    unit: Array
    weights: Array | None
    bounds: tuple[float, float]
    boundary: str
    masses: tuple[str, ...]
    parts: dict[str, Part]
    factors: dict[str, Array]
    encoders: dict[str, PartEncoder]
    kept: Array
    dropped: int

    @property
    def response(self) -> str:
        return self.formula.response.column or self.formula.response.text

    @property
    def counts(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def total(self) -> float:
        """The number of cases, counting weights."""
        return len(self.y) if self.weights is None else float(self.weights.sum())

    @property
    def grouped(self) -> bool:
        return any(part.groups for part in self.parts.values())

    @cached_property
    def labels(self) -> set[str]:
        """Columns that the formula declares to be factors or groups."""
        return {name for expression in self.formula.covariates() for name in expression.labels}

    def variables(self, part: str) -> list[str]:
        """The covariates that one part of the formula reads."""
        terms = self.formula.parts.get(part, _CONSTANT).expressions()
        return list(dict.fromkeys(name for term in terms for name in term.columns(self.frame.columns)))

    @cached_property
    def _outside_c(self) -> set[str]:
        """Columns that some term reads outside C()."""
        return {name for term in self.formula.covariates() for name in term.uncoded(self.frame.columns)}

    def is_factor(self, name: str) -> bool:
        """Whether a covariate has levels, with nothing between them."""
        column = self.frame[name]
        return is_label(column) or name in self.labels or name not in self._outside_c or column.nunique() <= 2

    def is_measured(self, name: str) -> bool:
        """Whether a slope in a covariate has meaning: a number that varies, and is neither a code nor 0 and 1."""
        column = self.frame[name]
        terms = (term for part in self.formula.parts.values() for term in part.expressions(groupings=False))
        if is_label(column) or name not in self._outside_c or any(name in term.labels for term in terms):
            return False
        return bool(column.min() < column.max() and not column.isin([0, 1]).all())

    def levels(self, name: str) -> list[Any]:
        """A factor's levels, the reference first. The least k of each class stands for it in C(k // 2)."""
        column = self.frame[name].reset_index(drop=True)
        rows = column.drop_duplicates().sort_values().index.to_numpy()
        codings = [
            coding for each in self.encoders.values() for coding in each.fixed.codings_of(name, self.frame)
        ]
        readers = [term for term in self.formula.covariates() if name in term.columns(self.frame.columns)]
        if not is_label(column) and len(codings) == len(readers):
            classes = pd.DataFrame(np.column_stack([codes[rows] for codes, _ in codings]))
            rows = rows[~classes.duplicated().to_numpy()]
        reference = next((mask for _, mask in codings if mask.any()), np.zeros(len(column), dtype=bool))
        return list(column[rows[np.argsort(~reference[rows], kind="stable")]].tolist())

    def _read(self, new: Any) -> tuple[pd.Index, Array, pd.DataFrame]:
        return read_new(new, self.formula, self.frame, self.covariates)

    def estimable(self, new: Any) -> Array:
        """A mask of the new rows that can be predicted: they lack no value, and lie in no empty cell."""
        _, estimable, frame = self._read(new)
        if len(frame):
            masks = [encoder.fixed.estimable(frame) for encoder in self.encoders.values()]
            estimable[estimable.copy()] = np.all(masks, axis=0)
        return estimable

    @cached_property
    def _unrepeatable(self) -> str | None:
        """A column whose value in one row depends on the other rows, if there is one."""
        for name, part in self.parts.items():
            if all(expression.column for expression in self.formula.parts.get(name, _CONSTANT).expressions()):
                continue
            probes, sizes = dict[int, None](), []
            for label, column in part.columns():
                sizes.append(np.abs(column).max())
                if label not in self.covariates:
                    probes.update(dict.fromkeys([int(column.argmax()), int(column.argmin())]))
            for row in list(probes)[:40]:
                try:
                    alone = self.encoders[name](self._read(self.frame.iloc[[row]])[2])
                except DataError:
                    return f"a term of the {name} part"
                among = part.take(slice(row, row + 1))
                for (label, a), (_, b), size in zip(among.columns(), alone.columns(), sizes, strict=True):
                    if not abs(a[0] - b[0]) <= 1e-9 * size:
                        return repr(label)
        return None

    def encode(self, new: Any = None) -> Rows:
        """New rows as the model's were encoded; without any, the model's own."""
        if new is None:
            return Rows(self.frame.index, np.ones(len(self.y), dtype=bool), self.parts)
        if self._unrepeatable:
            raise SpecError(
                f"Cannot compute {self._unrepeatable} for new rows, because its value depends on the other rows. "
                "Use center(x) or scale(x), which remember the model's data, or compute it as a column first."
            )
        index, complete, frame = self._read(new)
        if not complete.any():
            return Rows(index, complete, {name: part.take(slice(0)) for name, part in self.parts.items()})
        return Rows(index, complete, {name: encoder(frame) for name, encoder in self.encoders.items()})


def _factors(
    parts: dict[str, Part], encoders: dict[str, PartEncoder], unit: Array, masses: tuple[str, ...]
) -> dict[str, Array]:
    """Each part's triangular factor, once the rows are known to be enough."""
    interior = (unit > 0) & (unit < 1) if masses else slice(None)
    between = " between the limits" if masses else ""
    rows = len(unit[interior])
    needed = len(parts["quantile"].names) + len(parts["dispersion"].names)
    if rows < needed or ("boundary" in parts and len(unit) < len(parts["boundary"].names)):
        needed = sum(len(part.names) for part in parts.values()) if rows >= needed else needed
        raise DataError(
            f"The model has {count(needed, 'coefficient')}, but the data have only {count(rows, 'row')}"
            f"{between}. Use fewer terms or more rows."
        )
    if masses and np.ptp(unit[interior]) == 0:
        raise DataError(
            "The response takes one value only between its limits. Model it as categories instead."
        )
    factors = {}
    for name, part in parts.items():
        if not part.names:
            raise SpecError(f"The {name} part has no coefficient. Give it an intercept or a term.")
        factors[name] = full_rank_factor(part.matrix, part.names, name, encoders[name].fixed.remedies)
        for group in part.groups:
            if len(group.levels) < 2:
                raise DataError(
                    f"{group.name!r} has only one group, so it has no spread. Leave out its term."
                )
    return factors


def build_design(
    text: str, table: pd.DataFrame, weights: Any, bounds: Any, boundary: str, missing: str
) -> Design:
    """Check the data against the formula and encode them."""
    limits = check_bounds(bounds)
    check_choice("boundary", boundary, BOUNDARIES)
    check_choice("missing", missing, MISSING)
    if not len(table):
        raise DataError(
            f"The table is empty: it has no rows to fit {text!r} to. Check how it was read or filtered."
        )
    formula, columns, covariates = read_columns(text, table, weights, bounds=limits)
    if formula.ends or any(part.smooths for part in formula.parts.values()):
        raise SpecError("s() and interval() cannot be fitted. Use bs(x, df=5), and a response of one column.")
    if "boundary" in formula.parts:
        if boundary == "squeeze" or formula.parts["boundary"].groups:
            raise SpecError(
                "A formula's third part models point masses. It takes no group terms, and does not go with "
                'boundary="squeeze". Leave one of them out.'
            )
        boundary = "inflate"

    w = None if weights is None else read_weights(weights, table)
    kept = usable_rows(columns if w is None else {**columns, "the weights": pd.Series(w)}, table, missing)
    dropped = int(len(kept) - np.count_nonzero(kept))
    if w is not None:
        kept &= w > 0
        if not (w := w[kept]).size:
            raise DataError("All the weights are zero. Give some rows a positive weight.")
    frame = assemble(columns, table, kept)

    name = formula.response.column or formula.response.text
    y = evaluate_numbers(formula.response, frame, {})
    unit = to_unit(name, y, frame, limits, boundary, len(y) if w is None else w.sum())
    at_limit = {"zero": unit.min() == 0, "one": unit.max() == 1}
    masses = tuple(mass for mass, occurs in at_limit.items() if occurs)
    if "boundary" in formula.parts and not masses:
        raise DataError(f"{name!r} is never exactly at a limit, so leave out the formula's third part.")

    warn_of_pile_up(name, y, limits)

    used = ("quantile", "dispersion", "boundary") if masses else ("quantile", "dispersion")
    encoders = {part: PartEncoder(formula.parts.get(part, _CONSTANT), frame) for part in used}
    parts = {part: encoder(frame) for part, encoder in encoders.items()}
    return Design(
        formula, frame, tuple(covariates), y, unit, w, limits, boundary, masses, parts,
        _factors(parts, encoders, unit, masses), encoders, kept, dropped,
    )  # fmt: skip
