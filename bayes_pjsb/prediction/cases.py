"""The rows that a question is about, with what stands for their group effects."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.design.parts import Part
from bayes_pjsb.design.response.cells import read_new_response
from bayes_pjsb.design.terms import Grouping
from bayes_pjsb.errors import DataWarning, count, first, option, warn
from bayes_pjsb.estimation.predictor import Predictor, build_predictors
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.observation.model import ObservationModel
from bayes_pjsb.observation.response import Response
from bayes_pjsb.tables import as_frame

EFFECTS = ("fitted", "marginal", "zero", "drawn")


@dataclass(frozen=True, eq=False)
class Cases:
    """The design of some rows, with their group terms split into known and new groups.

    Attributes
    ----------
    predictors
        Their group terms are for the cases that get a known group's effect, and zero for the others.
    unknown
        By name, the group terms of the cases that belong to a new group, and zero for the others.
    drawn
        Whether a new group's effect is drawn, rather than integrated out.
    shift
        A row of columns that is added to every case's, by the name of the parameter.
    """

    predictors: dict[str, Predictor]
    unknown: dict[str, Grouping]
    drawn: bool = False
    shift: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, parts: Mapping[str, Part], effects: str = "fitted") -> "Cases":
        predictors = build_predictors(layout, parts)
        unknown = {}
        known: dict[str, dict[str, Grouping]] = {name: {} for name in predictors}
        blocks = () if effects == "zero" else layout.groups
        for block in blocks:
            term = predictors[block.parameter.name].groups[block.name]
            codes = block.term.levels.get_indexer(term.levels)[term.codes]
            new = (codes < 0) | (effects == "marginal")
            if new.any():
                unknown[block.name] = replace(term, matrix=term.matrix * new[:, None])
            if not new.all():
                known[block.parameter.name][block.name] = replace(
                    term, matrix=term.matrix * ~new[:, None], levels=block.term.levels, codes=codes.clip(0)
                )
        predictors = {name: replace(predictor, groups=known[name]) for name, predictor in predictors.items()}
        return cls(predictors, unknown, effects == "drawn")

    def __len__(self) -> int:
        return int(next(iter(self.predictors.values())).columns.shape[1])

    @property
    def in_new_groups(self) -> Array:
        """A mask of the cases with a group effect that is not known."""
        masks = [term.matrix.any(axis=1) for term in self.unknown.values()]
        return np.any(masks, axis=0) if masks else np.zeros(len(self), dtype=bool)

    def take(self, rows: slice | Array) -> "Cases":
        if isinstance(rows, slice) and rows == slice(0, len(self)):
            return self
        predictors = {name: predictor.take(rows) for name, predictor in self.predictors.items()}
        unknown = {name: term.take(rows) for name, term in self.unknown.items()}
        return replace(self, predictors=predictors, unknown=unknown)


@dataclass(frozen=True, eq=False)
class Rows:
    """A user's rows. `cases` has those of `index` that are `complete`."""

    index: pd.Index
    complete: Array
    cases: Cases

    def filled(self, values: Array) -> Array:
        """Values whose last axis runs over the cases, with NaN put in for the rows that lack a covariate."""
        if self.complete.all():
            return values
        table = np.full((*values.shape[:-1], len(self.index)), np.nan)
        table[..., self.complete] = values
        return table


class ObservedCases(NamedTuple):
    """Cases with what is known of their responses, on the unit scale, and how that was recorded."""

    cases: Cases
    response: Response
    observation: ObservationModel


def _warn_of_new_groups(layout: Layout, parts: Mapping[str, Part]) -> None:
    named = {}
    for block in layout.groups:
        term = next(term for term in parts[block.parameter.part].groups if term.name == block.term.name)
        labels = term.levels[np.unique(term.codes)]
        new = labels[~labels.isin(block.term.levels)]
        if len(new):
            factor = ":".join(term.by)
            named[term.by] = f"{count(len(new), 'group')} of {factor!r} (first: {first(map(repr, new))})"
    if named:
        warn(
            f"The model has not seen {' or '.join(named.values())}. Those rows are taken as new cases in new "
            "groups, with the spread between groups included. If that is meant, pass "
            f"{option('effects', 'marginal')}.",
            DataWarning,
        )


def read_rows(spec: Specification, new: Any = None, effects: str = "fitted", quiet: bool = False) -> Rows:
    """New rows, or by default the model's own. Unless `quiet`, it warns of labels that the model has not seen."""
    effects = check_choice("effects", effects, EFFECTS)
    encoded = spec.design.encode(new, groups=effects in ("fitted", "drawn"))
    if effects == "fitted" and new is not None and not quiet:
        _warn_of_new_groups(spec.layout, encoded.parts)
    return Rows(encoded.index, encoded.complete, Cases.of(spec.layout, encoded.parts, effects))


def read_observed(
    spec: Specification, new: Any = None, effects: str = "fitted"
) -> tuple[Rows, ObservedCases]:
    """The rows and their responses. Only those with a response and every covariate count as complete."""
    design = spec.design
    if new is None:
        rows = read_rows(spec, None, effects)
        return rows, ObservedCases(rows.cases, design.response, design.observation)
    table = as_frame(new)
    rows = read_rows(spec, table, effects)
    known, _, response, observation = read_new_response(design, table, rows.complete)
    cases = rows.cases.take(np.flatnonzero(known[rows.complete]))
    return Rows(rows.index, known, cases), ObservedCases(cases, response, observation)
