"""A formula and a table, checked and turned into a design."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.centring import constant_coefficients
from bayes_pjsb.design.columns import assemble, missing_cells, read_columns, usable_rows
from bayes_pjsb.design.design import CONSTANT, Bases, Design
from bayes_pjsb.design.parts import Part, PartEncoder
from bayes_pjsb.design.rank import full_rank_factor
from bayes_pjsb.design.response.cells import missing_response, read_response_columns, with_trials
from bayes_pjsb.design.response.checks import check_sample
from bayes_pjsb.design.response.encoder import ResponseEncoder, check_censor
from bayes_pjsb.design.rows import read_weights
from bayes_pjsb.design.weights import Weights
from bayes_pjsb.errors import DataError, SpecError, count
from bayes_pjsb.formula.parsing import FormulaPart
from bayes_pjsb.observation.response import Response
from bayes_pjsb.options import ModelOptions
from bayes_pjsb.tables import find_column
from bayes_pjsb.threads import one_blas_thread

MISSING = ("drop", "error")
# With fewer rows behind a point mass, it follows only the straight part of each smooth.
_FEWEST_FOR_CURVES = 20


def _check_enough_rows(parts: dict[str, Part], response: Response, inflated: bool) -> None:
    interior = response.middle[~response.at_a_limit] if inflated else response.lower
    sizes = {name: len(part.names) for name, part in parts.items()}
    needed = sum(sizes.values()) - sizes.get("boundary", 0)
    rows = len(interior)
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


def rows_behind(response: Response, mass: int, weights: Array | None) -> float:
    """How many cases inform a point mass's slopes: those at its limit or, if they are fewer, those between limits."""
    counts = np.ones(len(response.lower)) if weights is None else weights
    return float(min(counts[response.at(mass)].sum(), counts[~response.at_a_limit].sum()))


def _implied_boundary_part(quantile: FormulaPart, encoded: Part, fewest: float) -> FormulaPart:
    """The boundary part of a formula that has none: the quantile part without its offsets and groups."""
    terms = quantile.terms
    if not constant_coefficients(encoded)[1]:
        terms = replace(terms, products=(*CONSTANT.terms.products, *terms.products))
    curved = quantile.smooths if fewest >= _FEWEST_FOR_CURVES else ()
    return FormulaPart(terms, (), (), tuple(replace(smooth, smoothness=None) for smooth in curved))


@one_blas_thread()
def build_design(
    text: str, table: pd.DataFrame, options: ModelOptions, bases: Bases = MappingProxyType({})
) -> Design:
    """Check the data against the formula and the options, and encode them. A saved model brings its `bases`."""
    if not len(table):
        raise DataError(
            f"The table is empty: it has no rows to fit {text!r} to. Check how it was read or filtered."
        )
    censor = check_censor(options.censor)
    beside = [find_column(name, table.columns) for name in (*censor, options.trials) if isinstance(name, str)]
    weight = [find_column(options.weights, table.columns)] if isinstance(options.weights, str) else []
    formula, covariates = read_columns(text, table, beside + weight, options.alpha_formula)
    reader = ResponseEncoder.of(formula, options)
    columns = read_response_columns(reader, table, formula.response.columns(table.columns), covariates)

    gaps = missing_response(reader, columns) | missing_cells(covariates)
    w = None if options.weights is None else read_weights(options.weights, table)
    if w is not None:
        gaps["the weights"] = np.isnan(w)
    kept = usable_rows(gaps, table, options.missing)
    dropped = int(len(kept) - np.count_nonzero(kept))
    kept = with_trials(reader, columns, table, kept)
    if w is not None:
        kept &= w > 0
        w = w[kept]
        if not w.size:
            raise DataError("All the weights are zero. Give some rows a positive weight.")
    frame = assemble(columns, table, kept)

    weights = Weights.of(w, options.weighting)
    w = weights.values

    reader = reader.settled(frame, float(w.sum()) if w is not None and weights.counts_cases else len(frame))
    y, response, observation = reader.read(frame)
    if response.counts:
        weights.check_not_trials(response.counts[1])
    elif not formula.ends:
        weights.check_not_denominators((y - reader.bounds[0]) / np.ptp(reader.bounds), reader.name)
    masses = check_sample(reader, y, response, frame)

    written = {"quantile": CONSTANT, "dispersion": CONSTANT, **formula.parts}
    encoders = {
        name: PartEncoder(part, frame, w, bases.get(name, {}), fine=name == "quantile")
        for name, part in written.items()
    }
    implied_masses = bool(masses) and "boundary" not in written
    if implied_masses:
        fewest = min(rows_behind(response, mass, w) for mass in masses)
        implied = _implied_boundary_part(written["quantile"], encoders["quantile"].part, fewest)
        formula = replace(formula, parts={**formula.parts, "boundary": implied})
        encoders["boundary"] = PartEncoder(implied, frame, w, bases.get("boundary", {}))
    parts = {name: encoder.part for name, encoder in encoders.items()}
    _check_enough_rows(parts, response, bool(masses))
    factors = {name: _factor(name, part, encoders[name]) for name, part in parts.items()}
    return Design(
        formula,
        options.alpha_formula,
        table,
        frame,
        tuple(covariates),
        reader,
        y,
        response,
        observation,
        weights,
        masses,
        parts,
        factors,
        encoders,
        kept,
        dropped,
        implied_masses,
    )
