"""The reference grid of a plot: one covariate varies, and the others are fixed at values that occur together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.design import Design
from bayes_pjsb.plots.covariates import Covariate, only_grouping
from bayes_pjsb.plots.labels import shortened
from bayes_pjsb.tables import is_label, label_text

_MOST_STATED = 6

# By name: a number, or the position of a factor's level.
Values = dict[str, Any]


def _unseen(column: pd.Series) -> Any:
    if is_label(column):
        return max(map(label_text, column.unique()), key=len) + " (new)"
    return float(column.max()) + 1


@dataclass(frozen=True)
class ReferenceGrid:
    """Rows that vary `along` and fix the covariates other than it and `by`. Cases are given by their positions."""

    along: Covariate
    by: str | None = None

    @property
    def _design(self) -> Design:
        return self.along.design

    @cached_property
    def new_groups(self) -> Values:
        """A label that the data lack, for each grouping that the plot does not show."""
        hidden = only_grouping(self._design) - {self.along.name, self.by}
        return {name: _unseen(self._design.frame[name]) for name in sorted(hidden)}

    @cached_property
    def _others(self) -> dict[str, Covariate]:
        """The fixed covariates, the factors first."""
        names = (name for name in self._design.covariates if name not in {self.along.name, self.by})
        others = {name: Covariate(self._design, name) for name in names if name not in self.new_groups}
        return dict(sorted(others.items(), key=lambda item: not item[1].levels))

    def _span(self, number: Covariate, cases: Array, values: Values) -> tuple[float, float]:
        """The range of a number that these cases cover at each one of the fixed levels."""
        own = number.values[cases]
        factors = (name for name in values if self._others[name].levels)
        subsets = [own, *(own[self._others[name].values[cases] == values[name]] for name in factors)]
        return max(subset.min() for subset in subsets), min(subset.max() for subset in subsets)

    def _nearest(self, cases: Array, wanted: Values) -> Values:
        """The values `wanted`, with what is typical of these cases in place of each that they lack."""
        values: Values = {}
        alike = cases
        for name, other in self._others.items():
            if other.levels:
                found = (other.values[alike] == wanted[name]).any()
            else:
                low, high = self._span(other, cases, values)
                found = low <= wanted[name] <= high
            values[name] = wanted[name] if found else other.typical(alike)
            if other.levels:
                alike = alike[other.values[alike] == values[name]]
        return values

    @cached_property
    def _usual(self) -> Values:
        everyone = np.arange(len(self._design.y))
        return self._nearest(everyone, {name: each.typical(everyone) for name, each in self._others.items()})

    def _stated(self, values: Values) -> str:
        texts = []
        for name, value in values.items():
            levels = self._others[name].levels
            text = shortened(label_text(levels[value])) if levels else f"{value:g}"
            texts.append(f"{name} = {text}")
        return ", ".join(texts)

    def _note(self, values: Values) -> list[str]:
        if len(values) > _MOST_STATED:
            return [f"{len(values)} other covariates held at typical values."]
        return [f"Held at typical values: {self._stated(values)}."] if values else []

    def _by_level(self, cases: Array) -> tuple[Array, list[Values], list[str]]:
        """As `_by_number`, where each level of the factor may need values of its own."""
        positions = pd.Series(cases).groupby(self.along.values[cases]).indices
        rows = {level: self._nearest(cases[own], self._usual) for level, own in sorted(positions.items())}
        changed = {}
        for level, row in rows.items():
            differing = {name: value for name, value in row.items() if value != self._usual[name]}
            if differing:
                changed[level] = differing
        notes = self._note(self._usual)
        if sum(map(len, changed.values())) > 3:
            notes.append(
                f"{len(changed):,} of the levels have no such case, and are held at their own values."
            )
        elif changed:
            stated = (
                f"{shortened(label_text(self.along.levels[level]))} is at {self._stated(differing)}"
                for level, differing in changed.items()
            )
            notes.append(f"For lack of such a case, {'; '.join(stated)}.")
        return np.array(list(rows)), list(rows.values()), notes

    def _by_number(self, cases: Array) -> tuple[Array, list[Values], list[str]]:
        """Places along the axis, the fixed values at each, and notes that state them."""
        values = self._nearest(cases, self._usual)
        grid = self.along.grid(*self._span(self.along, cases, values))
        return grid, [values] * len(grid), self._note(values)

    def rows(self, cases: Array) -> tuple[pd.DataFrame, list[str]]:
        """New rows for a curve over these cases, indexed by their places on the axis; and notes on what is fixed."""
        grid, values, notes = self._by_level(cases) if self.along.levels else self._by_number(cases)
        columns = {name: other.given([row[name] for row in values]) for name, other in self._others.items()}
        if self.along.name is not None:
            columns[self.along.name] = self.along.given(grid)
        if self.by is not None:
            columns[self.by] = [self._design.frame[self.by].iloc[cases[0]]] * len(grid)
        return pd.DataFrame(columns | self.new_groups, index=grid), notes
