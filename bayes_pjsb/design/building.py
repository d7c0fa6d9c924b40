"""A formula and a table, checked and turned into a design."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.design.cleaning import as_decimals
from bayes_pjsb.design.columns import assemble, read_columns, read_weights, usable_rows
from bayes_pjsb.design.design import CONSTANT, Design
from bayes_pjsb.design.outcome import Outcome, check_bounds, check_censor
from bayes_pjsb.design.parts import Part, PartEncoder
from bayes_pjsb.design.rank import full_rank_factor
from bayes_pjsb.design.response import Response
from bayes_pjsb.errors import DataError, DataWarning, SpecError, count, option, warn
from bayes_pjsb.family.observed import MASSES
from bayes_pjsb.options import ModelOptions
from bayes_pjsb.tables import as_frame, find_column, select
from bayes_pjsb.threads import one_blas_thread

MISSING = ("drop", "error")


def _check_enough_rows(parts: dict[str, Part], response: Response, inflated: bool) -> None:
    interior = response.middle[~response.where(*MASSES)] if inflated else response.lower
    sizes = {name: len(part.names) for name, part in parts.items()}
    needed, rows = sum(sizes.values()) - sizes.get("boundary", 0), len(interior)
    if rows < needed or len(response.lower) < sizes.get("boundary", 0):
        raise DataError(
            f"The model has {count(needed if rows < needed else sum(sizes.values()), 'coefficient')}, but the data "
            f"have only {count(rows, 'row')}{' between the limits' if inflated else ''}. Use fewer terms or more rows."
        )
    if inflated and np.ptp(interior) == 0:
        raise DataError(
            "The response takes one value only between its limits. Model it as categories instead."
        )


def _factor(name: str, part: Part, encoder: PartEncoder) -> Array:
    if not part.names:
        raise SpecError(f"The {name} part has no coefficient. Give it an intercept or a term.")
    for group in part.groups:
        if len(group.levels) < 2:
            raise DataError(f"{group.name!r} has only one group, so it has no spread. Leave out its term.")
    return full_rank_factor(part.matrix, part.names, name, encoder.fixed.remedies)


@one_blas_thread()
def build_design(text: str, table: pd.DataFrame, options: ModelOptions) -> Design:
    """Check the data against the formula and the options, and encode them."""
    check_choice("missing", options.missing, MISSING)
    if not len(table):
        raise DataError(
            f"The table is empty: it has no rows to fit {text!r} to. Check how it was read or filtered."
        )
    censor = check_censor(options.censor)
    thresholds = [find_column(end, table.columns) for end in censor if isinstance(end, str)]
    weight = [find_column(options.weights, table.columns)] if isinstance(options.weights, str) else []
    limits = [*check_bounds(options.bounds), *(end for end in censor if isinstance(end, float))]
    formula, columns, covariates = read_columns(
        text, table, thresholds + weight, options.alpha_formula, limits
    )
    outcome = Outcome.of(formula, options)

    w = None if options.weights is None else read_weights(options.weights, table)
    kept = usable_rows(
        columns if w is None else {**columns, "the weights": pd.Series(w)}, table, options.missing
    )
    dropped = int(len(kept) - np.count_nonzero(kept))
    if w is not None:
        kept &= w > 0
        if not (w := w[kept]).size:
            raise DataError("All the weights are zero. Give some rows a positive weight.")
    ends = {name: as_decimals(column, table) for name, column in select(table, thresholds).items()}
    frame = assemble(ends | columns, table, kept)

    outcome = outcome.settled(frame, len(frame) if w is None else float(w.sum()))
    if outcome.boundary == "squeeze" and w is not None:
        warn(
            f"Squeezing takes n as the sum of the weights, {outcome.cases:,.10g}, so their unit changes the fit. "
            f"Unless they count cases, use {option('boundary', 'inflate')} or {option('resolution')}.",
            DataWarning,
        )
    y, response, recording = outcome.read(frame)
    masses = outcome.check_sample(y, response, frame)

    used = dict.fromkeys(["quantile", "dispersion", *formula.parts, *(["boundary"] if masses else [])])
    encoders = {name: PartEncoder(formula.parts.get(name, CONSTANT), frame, w) for name in used}
    parts = {name: encoder.part for name, encoder in encoders.items()}
    _check_enough_rows(parts, response, bool(masses))
    factors = {name: _factor(name, part, encoders[name]) for name, part in parts.items()}
    return Design(
        formula, options.alpha_formula, frame, tuple(covariates), outcome, y, response, recording, w, masses, parts,
        factors, encoders, kept, dropped,
    )  # fmt: skip


def read_new_response(design: Design, new: Any, complete: Array) -> tuple[Array, Array, Response]:
    """Which of the `complete` new rows have a response too, that response as given, and what it says of each."""
    table = as_frame(new)
    names = design.formula.response.columns(design.frame.columns)
    names += [end for end in design.outcome.censor if isinstance(end, str)]
    frame = pd.DataFrame(
        {name: as_decimals(column, table, design.bounds) for name, column in select(table, names).items()}
    )
    frame.attrs.update(table.attrs)
    known = (
        complete & frame[design.formula.response.columns(design.frame.columns)].notna().all(axis=1).to_numpy()
    )
    if not known.any():
        return known, design.y[:0], design.response.take(slice(0))
    y, response, _ = design.outcome.read(frame[known])
    design.outcome.check_limits(response, frame[known], design.masses)
    return known, y, response
