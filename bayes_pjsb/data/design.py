"""A formula and a table, checked and turned into arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.data.encoding import evaluate_numbers
from bayes_pjsb.data.formula import Formula, parse, quoting_hint
from bayes_pjsb.data.parts import Part, PartEncoder
from bayes_pjsb.data.rank import full_rank_factor
from bayes_pjsb.data.response import BOUNDARIES, check_bounds, read_weights, to_unit, warn_of_pile_up
from bayes_pjsb.data.table import as_frame, as_numbers, clean, conform, is_label, name_rows, select
from bayes_pjsb.errors import DataError, DataWarning, SpecError, count, first, warn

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
        For each part, the triangular R with R′R = X′X / n.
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

    def is_factor(self, name: str) -> bool:
        """Whether a covariate has levels, with nothing between them."""
        return is_label(self.frame[name]) or name in self.labels or self.frame[name].nunique() <= 2

    def _conformed(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        terms = self.formula.covariates()
        measured = {name for term in terms for name in set(term.columns(self.frame.columns)) - term.labels}
        columns = select(table, self.covariates)
        return {name: conform(columns[name], self.frame[name], table, name in measured) for name in columns}

    @cached_property
    def _unrepeatable(self) -> str | None:
        """A column whose value in one row depends on the other rows, if there is one."""
        for name, part in self.parts.items():
            if all(expression.column for expression in self.formula.parts.get(name, _CONSTANT).expressions()):
                continue
            computed = [column for label, column in part.columns() if label not in self.covariates]
            probes = dict.fromkeys(
                int(find(column)) for column in computed for find in (np.argmax, np.argmin)
            )
            for row in list(probes)[:40]:
                try:
                    one = self.frame.iloc[[row]]
                    alone = self.encoders[name](pd.DataFrame(self._conformed(one), index=one.index))
                except DataError:
                    return f"a term of the {name} part"
                for (label, column), (_, value) in zip(part.columns(), alone.columns(), strict=True):
                    if not abs(value[0] - column[row]) <= 1e-9 * np.abs(column).max():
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
        table = as_frame(new)
        columns = self._conformed(table)
        complete = ~_missing(columns, len(table))
        if not complete.any():
            return Rows(
                table.index, complete, {name: part.take(slice(0)) for name, part in self.parts.items()}
            )
        frame = _assemble(columns, table, complete)
        return Rows(table.index, complete, {name: encoder(frame) for name, encoder in self.encoders.items()})


def _missing(columns: dict[str, pd.Series], rows: int) -> Array:
    missing = np.zeros(rows, dtype=bool)
    for column in columns.values():
        missing |= pd.isna(column.array if column.dtype.kind == "O" else column.to_numpy())
    return missing


def _assemble(columns: dict[str, pd.Series], table: pd.DataFrame, kept: Array) -> pd.DataFrame:
    frame = pd.DataFrame(columns, index=table.index, copy=False)
    frame = frame if kept.all() else frame[kept]
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame = frame.assign(**{name: frame[name].cat.remove_unused_categories()})
    if "first_line" in table.attrs:
        frame.attrs["first_line"] = table.attrs["first_line"]
    return frame


def _read_columns(
    text: str, table: pd.DataFrame, weights: Any
) -> tuple[Formula, dict[str, pd.Series], list[str]]:
    names = [name for name in table.columns if not (isinstance(weights, str) and name == weights)]
    try:
        formula = parse(text, names)
    except SpecError as error:
        raise SpecError(f"{error}{quoting_hint(text, names)}") from None
    expressions = formula.covariates()
    covariates = list(dict.fromkeys(name for term in expressions for name in term.columns(table.columns)))
    labels = {name for term in expressions for name in term.labels}
    measured = formula.response.columns(table.columns)
    columns = {
        name: clean(column, table, name in labels) if name in covariates else as_numbers(column, table)
        for name, column in select(table, measured + covariates, quoting_hint(text, names)).items()
    }
    return formula, columns, covariates


def _usable_rows(columns: dict[str, pd.Series], table: pd.DataFrame, missing: str) -> Array:
    lacking = _missing(columns, len(table))
    if lacking.any():
        where = first((repr(name) for name, column in columns.items() if column.hasnans), 10)
        found = f"{count(int(lacking.sum()), 'row')} of {len(table):,} with a missing value in {where}"
        if missing == "error" or lacking.all():
            remedy = "Fill them in" if lacking.all() else 'Fill them in, or pass missing="drop"'
            raise DataError(f"The data have {found} {name_rows(table, lacking)}. {remedy}.")
        warn(f"Dropped {found} {name_rows(table, lacking)}.", DataWarning)
    return ~lacking


def _factors(parts: dict[str, Part], unit: Array, masses: tuple[str, ...]) -> dict[str, Array]:
    """Each part's triangular factor, on the rows that inform it."""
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
        if name == "boundary":
            factors[name] = full_rank_factor(part.matrix, part.names, name)
        else:
            factors[name] = full_rank_factor(
                part.matrix[interior], part.names, name, between and f" in rows{between}"
            )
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
    formula, columns, covariates = _read_columns(text, table, weights)
    if "boundary" in formula.parts:
        if boundary == "squeeze" or formula.parts["boundary"].groups:
            raise SpecError(
                "A formula's third part models point masses. It takes no group terms, and does not go with "
                'boundary="squeeze". Leave one of them out.'
            )
        boundary = "inflate"

    w = None if weights is None else read_weights(weights, table)
    kept = _usable_rows(columns if w is None else {**columns, "the weights": pd.Series(w)}, table, missing)
    dropped = int(len(kept) - np.count_nonzero(kept))
    if w is not None:
        kept &= w > 0
        if not (w := w[kept]).size:
            raise DataError("All the weights are zero. Give some rows a positive weight.")
    frame = _assemble(columns, table, kept)

    name = formula.response.column or formula.response.text
    y = evaluate_numbers(formula.response, frame, {})
    unit = to_unit(name, y, frame, limits, boundary, len(y) if w is None else w.sum())
    at_limit = {"zero": unit.min() == 0, "one": unit.max() == 1}
    masses = tuple(mass for mass, occurs in at_limit.items() if occurs)
    if "boundary" in formula.parts and not masses:
        raise DataError(f"{name!r} is never exactly at a limit, so leave out the formula's third part.")

    warn_of_pile_up(name, y, limits)

    used = ("quantile", "dispersion", "boundary") if masses else ("quantile", "dispersion")
    encoders = {part: PartEncoder(formula.parts.get(part, _CONSTANT)) for part in used}
    parts = {part: encoder(frame) for part, encoder in encoders.items()}
    return Design(
        formula, frame, tuple(covariates), y, unit, w, limits, boundary, masses, parts,
        _factors(parts, unit, masses), encoders, kept, dropped,
    )  # fmt: skip
