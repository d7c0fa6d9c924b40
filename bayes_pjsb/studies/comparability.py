"""Whether two models describe the same observations, and whether one lies inside the other."""

import numpy as np
import pandas as pd

from bayes_pjsb.api.model import Model
from bayes_pjsb.arrays import Array, dense
from bayes_pjsb.design.design import Design
from bayes_pjsb.design.terms import INTERCEPT
from bayes_pjsb.errors import DataError, count, first
from bayes_pjsb.estimation.predictor import build_predictors
from bayes_pjsb.tables import name_rows


def _row_difference(a: pd.DataFrame, b: pd.DataFrame) -> str:
    ours, theirs = a.index.to_flat_index(), b.index.to_flat_index()
    if ours.equals(theirs):
        return ""
    odd = [*ours[~ours.isin(theirs)][:3], *theirs[~theirs.isin(ours)][:3]]
    if not odd and len(ours) == len(theirs):
        return "have their rows in different orders. Fit both to the same table"
    example = f"; only one has {first(odd)}" if odd else ""
    return (
        f"were fitted to different rows ({len(ours):,} and {len(theirs):,}{example}). Fit both to the same "
        "table, without the rows that have a missing value in either"
    )


def _value_difference(a: Design, b: Design) -> str:
    def where(rows: Array) -> str:
        return f"in {count(int(rows.sum()), 'row')} {name_rows(a.frame, rows)}"

    # Only rounding may differ, as between a column and the expression that it was computed from.
    if (rows := ~np.isclose(a.y, b.y, rtol=1e-13, atol=0)).any():
        return f"have different responses {where(rows)}. Fit both to one response, in the same units"
    if (rows := a.counts != b.counts).any():
        return f"have different weights {where(rows)}. Give both the same weights"
    squeezed = [design.response_encoder.boundary == "squeeze" for design in (a, b)]
    if any(squeezed) and not (all(squeezed) and a.bounds == b.bounds):
        return "do not squeeze the response alike. Give both the same boundary= and bounds="
    if (rows := a.response.exact != b.response.exact).any():
        return (
            f"give a probability in one and a density in the other {where(rows)}. Give both the same bounds=, "
            "resolution= and censor="
        )
    ends = [
        each.observation.from_unit(np.array([each.response.lower, each.response.upper])) for each in (a, b)
    ]
    if (rows := ~np.isclose(ends[0], ends[1], rtol=1e-12, atol=0).all(axis=0) & a.response.ranged).any():
        return f"give the probabilities of different ranges {where(rows)}. Give both the same resolution= and censor="
    return ""


def require_same_data(a: Model, b: Model, names: str) -> None:
    """Raise unless the two likelihoods are of the same observations."""
    if difference := _row_difference(a.spec.design.frame, b.spec.design.frame) or _value_difference(
        a.spec.design, b.spec.design
    ):
        raise DataError(f"Cannot compare {names}: they {difference}.")


def scoring_difference(a: pd.DataFrame, b: pd.DataFrame, score: str) -> str:
    """Why a score of two results of `cross_validate` cannot be paired; empty if it can."""
    if difference := _row_difference(a, b):
        return difference

    def differ(*columns: str) -> Array:
        ours, theirs = (table[list(columns)].to_numpy(float) for table in (a, b))
        return np.asarray(~np.isclose(ours, theirs, rtol=1e-12, atol=0).all(axis=1))

    other = 'Give both the same boundary=, resolution= and censor=, or use criterion="crps"'
    checks = [
        (
            differ("y"),
            "have different responses",
            "Fit both to one response, with the same units and censor=",
        ),
        (differ("weight"), "have different weights", "Give both the same weights"),
        (
            pd.factorize(a["fold"])[0] != pd.factorize(b["fold"])[0],
            "have different folds",
            "Give both the same folds=, groups= and random_seed=",
        ),
    ]
    if score == "log_score":
        checks += [
            (differ("density"), "give a probability in one and a density in the other", other),
            (differ("y_lower", "y_upper"), "round, censor or squeeze the response differently", other),
        ]
    for rows, fault, remedy in checks:
        if rows.any():
            return f"{fault} in {count(int(rows.sum()), 'row')} {name_rows(a, rows)}. {remedy}"
    if score == "pinball" and a.attrs.get("q") != b.attrs.get("q"):
        return "take the pinball loss at different levels. Give both the same q="
    return ""


def _outside_span(columns: Array, matrix: Array) -> Array:
    """Which of the columns are no linear combination of the matrix's."""
    basis = np.linalg.qr(matrix)[0]
    residual = columns - basis @ (basis.T @ columns)
    # Against the spread as well as the size, or a column far from zero would pass for the intercept.
    spread, size = (np.linalg.norm(values, axis=0) for values in (columns - columns.mean(axis=0), columns))
    return np.asarray(np.linalg.norm(residual, axis=0) > 1e-7 * spread + 1e-12 * size)


def added_sds(small: Model, large: Model) -> int | None:
    """How many group SDs only `large` has; None if one of the group terms of `small` is not within one of its."""
    ours, theirs = (model.spec.layout.groups for model in (small, large))
    for block in ours:
        alike = (
            other.term
            for other in theirs
            if other.parameter is block.parameter and np.array_equal(other.term.codes, block.term.codes)
        )
        if all(_outside_span(block.term.matrix, term.matrix).any() for term in alike):
            return None
    return sum(block.size for block in theirs) - sum(block.size for block in ours)


def why_not_nested(small: Model, large: Model) -> str:
    """What `small` can describe that `large` cannot; empty if nothing. Both have the same data."""
    for option in ("kernel", "link", "q", "bounds"):
        if (ours := getattr(small, option)) != (theirs := getattr(large, option)):
            return f"they differ in {option}, {ours!r} and {theirs!r}"
    if small.spec.family.free_alpha and not large.spec.family.free_alpha:
        return "only the first estimates α"
    inner, outer = (build_predictors(each.spec.layout, each.spec.design.parts) for each in (small, large))
    for name, other in outer.items():
        part, matrix = other.parameter.part, dense(other.columns).T
        if name not in inner:
            # RPGJSB2's α is one value for all cases.
            if other.offset is not None or _outside_span(np.ones((len(matrix), 1)), matrix)[0]:
                return f"the second's {part} part cannot be constant"
            continue
        a, b = (
            np.zeros(len(matrix)) if each.offset is None else each.offset for each in (inner[name], other)
        )
        shift = np.where(np.isclose(a, b, rtol=1e-12, atol=0), 0.0, a - b)
        *terms, offset = _outside_span(np.column_stack([dense(inner[name].columns).T, shift]), matrix)
        if any(terms):
            own = small.spec.design.parts.get(part)
            names = [column for term in (own, *own.smooths) for column in term.names] if own else [INTERCEPT]
            return f"the second's {part} part lacks {names[terms.index(True)]!r}"
        if offset:
            return f"the offsets of their {part} parts differ"
    return "" if added_sds(small, large) is not None else "the second lacks a group term of the first"
