"""Whether two models describe the same observations, and whether one lies inside the other."""

import numpy as np

from bayes_pjsb.api.model import Model
from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.data.table import name_rows
from bayes_pjsb.errors import DataError, count, first


def _row_difference(a: Design, b: Design) -> str:
    ours, theirs = a.frame.index.to_flat_index(), b.frame.index.to_flat_index()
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
    squeezed = [design.boundary == "squeeze" for design in (a, b)]
    if any(squeezed) and not (all(squeezed) and a.bounds == b.bounds):
        return "do not squeeze the response alike. Give both the same boundary= and bounds="
    if (rows := np.isin(a.unit, (0, 1)) != np.isin(b.unit, (0, 1))).any():
        return (
            f"give a probability in one and a density in the other {where(rows)}. Give both the same bounds="
        )
    return ""


def require_same_data(a: Model, b: Model, names: str) -> None:
    """Raise unless the two likelihoods are of the same observations."""
    if difference := _row_difference(a.design, b.design) or _value_difference(a.design, b.design):
        raise DataError(f"Cannot compare {names}: they {difference}.")


def _outside_span(columns: Array, matrix: Array) -> Array:
    """Which of the columns are no linear combination of the matrix's."""
    basis = np.linalg.qr(matrix)[0]
    residual = columns - basis @ (basis.T @ columns)
    # Against the spread as well as the size, or a column far from zero would pass for the intercept.
    spread, size = (np.linalg.norm(values, axis=0) for values in (columns - columns.mean(axis=0), columns))
    return np.asarray(np.linalg.norm(residual, axis=0) > 1e-7 * spread + 1e-12 * size)


def why_not_nested(small: Model, large: Model) -> str:
    """What `small` can describe that `large` cannot; empty if nothing. Both have the same data."""
    for option in ("kernel", "link", "q", "bounds"):
        if (ours := getattr(small, option)) != (theirs := getattr(large, option)):
            return f"they differ in {option}, {ours!r} and {theirs!r}"
    if small.layout.shape.free_alpha and not large.layout.shape.free_alpha:
        return "only the first estimates α"
    for name, part in small.design.parts.items():
        other = large.design.parts[name]
        a, b = (np.zeros(len(p.matrix)) if p.offset is None else p.offset for p in (part, other))
        shift = np.where(np.isclose(a, b, rtol=1e-12, atol=0), 0.0, a - b)
        *terms, offset = _outside_span(np.column_stack([part.matrix, shift]), other.matrix)
        if any(terms):
            return f"the second's {name} part lacks {part.names[terms.index(True)]!r}"
        if offset:
            return f"the offsets of their {name} parts differ"
    return ""
