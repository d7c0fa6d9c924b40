"""The average effect of each original variable on a quantile of the response."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.data.parts import Part
from bayes_pjsb.data.table import is_label, label_text
from bayes_pjsb.errors import DataWarning, warn
from bayes_pjsb.estimation.ensemble import Ensemble
from bayes_pjsb.estimation.prediction import INTERVAL, to_response

Parts = Mapping[str, Part]


@dataclass(frozen=True)
class _Contrast:
    """An effect is the quantile under `after`, less that under `before`, over `distance`."""

    name: str
    before: Parts
    after: Parts
    distance: Array


def _with(design: Design, name: str, values: Any) -> Parts:
    return design.encode(design.frame.assign(**{name: values})).parts


def _columns(parts: Parts) -> Array:
    return np.column_stack([column for part in parts.values() for _, column in part.columns()])


def _rebuilt(parts: Parts, columns: Array) -> Parts:
    """The parts with the values of `columns`, which are in the order of `_columns`."""
    used = 0

    def take(count: int) -> Array:
        nonlocal used
        used += count
        return columns[:, used - count : used]

    return {
        name: Part(
            part.names,
            take(len(part.names)),
            None if part.offset is None else take(1)[:, 0],
            tuple(replace(group, matrix=take(len(group.names))) for group in part.groups),
        )
        for name, part in parts.items()
    }


def _slope(design: Design, name: str) -> _Contrast:
    x = design.frame[name].to_numpy(dtype=float)
    here = _columns(design.parts)
    # Relative to x near zero, where a logarithm bends most; within the data's range, where splines are defined.
    step = 1e-6 * (np.minimum(x, x.std()) if x.min() > 0 else x.std())
    sides = []
    for moved in (np.maximum(x - step, x.min()), np.minimum(x + step, x.max())):
        with np.errstate(invalid="ignore"):
            sides.append((_columns(_with(design, name, moved)) - here) / (moved - x)[:, None])
    left, right = (np.where(np.isnan(side), other, side) for side, other in (sides, sides[::-1]))
    # At a jump one side is steep beyond measure, and the other is the slope.
    jump = np.abs(left - right) * x.std() > 1e3 * (
        np.ptp(here, axis=0) + np.minimum(abs(left), abs(right)) * x.std()
    )
    slope = np.where(jump, np.where(np.abs(left) < np.abs(right), left, right), (left + right) / 2)
    depends = (
        _columns(_with(design, name, np.sort(x))) != _columns(_with(design, name, np.sort(x)[::-1]))
    ).any(axis=0)
    if (depends & ~slope.any(axis=0)).any():
        warn(
            f"{name!r} enters the model through a step. Its marginal effect is the slope between steps and "
            "leaves out the jumps; to see those, make the step a column of the data.",
            DataWarning,
        )
    # Each row moves along its tangent by an amount that is small for the model and large for rounding.
    size = (np.abs(slope) / np.where(np.ptp(here, axis=0) > 0, here.std(axis=0), 1)).max(axis=1)
    distance = 1e-4 / np.where(size > 0, size, 1)
    before, after = (_rebuilt(design.parts, here + sign * distance[:, None] * slope) for sign in (-1, 1))
    return _Contrast(name, before, after, 2 * distance)


def _levels(design: Design, name: str) -> list[Any]:
    """A factor's levels, the reference first."""
    levels = design.frame[name].drop_duplicates().sort_values().tolist()
    columns = [c for part in design.parts.values() for c in part.names if name in c]
    absent = [level for level in levels if not any(f"[T.{level}]" in column for column in columns)]
    return sorted(levels, key=lambda level: [level] != absent)


def _contrasts(design: Design) -> Iterator[_Contrast]:
    parts = design.formula.parts.values()
    terms = [e for part in parts for e in (*part.terms.factors.values(), *part.offsets)]
    terms += [e for part in parts for group in part.groups for e in group.terms.factors.values()]
    declared = {name for term in terms for name in term.labels}
    ones = np.ones(len(design.y))
    for name in dict.fromkeys(name for term in terms for name in term.columns(design.frame.columns)):
        column = design.frame[name]
        if is_label(column) or name in declared:
            reference, *others = _levels(design, name)
            before = _with(design, name, reference)
            for level in others:
                yield _Contrast(f"{name}[T.{label_text(level)}]", before, _with(design, name, level), ones)
        elif column.isin([0, 1]).all() and column.nunique() == 2:
            yield _Contrast(name, _with(design, name, 0), _with(design, name, 1), ones)
        elif column.nunique() > 1:
            yield _slope(design, name)


def marginal_effects(ensemble: Ensemble, design: Design, levels: list[float], level: float) -> pd.DataFrame:
    """A row for each variable or contrast and each quantile, averaged over the model's rows."""
    share = design.counts / design.total
    names, rows = [], []
    for contrast in _contrasts(design):
        totals = np.zeros((len(ensemble.theta), len(levels)))
        with np.errstate(all="ignore"):
            for cases in ensemble.runs(len(design.y)):
                laws = [ensemble.law(parts, cases) for parts in (contrast.before, contrast.after)]
                for j, q in enumerate(levels):
                    before, after = (
                        to_response(ensemble.layout.shape, design.bounds, law.ppf_of_log(np.log(q)))
                        for law in laws
                    )
                    totals[:, j] += (after - before) @ (share[cases] / contrast.distance[cases])
        names += [contrast.name] * len(levels)
        rows += np.column_stack([levels, ensemble.summarise(totals, level, np.asarray).T]).tolist()
    return pd.DataFrame(rows, index=pd.Index(names, name="variable"), columns=["q", *INTERVAL], dtype=float)
