"""Quantiles, tail probabilities, densities and draws of the response, on the user's scale."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.data.design import Design, Rows
from bayes_pjsb.errors import SpecError
from bayes_pjsb.estimation.ensemble import Back, Ensemble
from bayes_pjsb.estimation.likelihood import BLOCK
from bayes_pjsb.family.density import Shape
from bayes_pjsb.family.mixture import Mixture

INTERVAL = ["estimate", "lower", "upper"]


def to_response(shape: Shape, bounds: tuple[float, float], u: Array) -> Array:
    """From the link scale to the user's. A limit comes out exactly."""
    unit = shape.from_link(u)
    return np.where(unit == 1, bounds[1], bounds[0] + (bounds[1] - bounds[0]) * unit)


def log_jacobian(shape: Shape, design: Design, cases: slice = slice(None)) -> Array:
    """What takes each case's log density from the link scale to the user's."""
    unit = design.unit[cases]
    with np.errstate(all="ignore"):
        value = shape.log_slope(unit) - np.log(design.bounds[1] - design.bounds[0])
    return np.where((unit == 0) | (unit == 1), 0.0, value) if design.masses else value


def total_log_jacobian(shape: Shape, design: Design) -> float:
    total = 0.0
    for cases in chunks(len(design.y), BLOCK):
        values = log_jacobian(shape, design, cases)
        total += values.sum() if design.weights is None else values @ design.weights[cases]
    return float(total)


def _intervals(
    ensemble: Ensemble,
    rows: Rows,
    quantities: list[Callable[[Mixture, slice], Array]],
    level: float,
    back: Back,
) -> Array:
    """Cases by quantities by (estimate, lower, upper), with NaN for a case that lacks a covariate."""
    complete = np.flatnonzero(rows.complete)
    table = np.full((len(rows.index), len(quantities), 3), np.nan)
    with np.errstate(all="ignore"):
        for cases in ensemble.runs(len(complete)):
            law = ensemble.law(rows.parts, cases)
            for j, quantity in enumerate(quantities):
                table[complete[cases], j] = ensemble.summarise(quantity(law, cases), level, back).T
    return table


def quantiles(
    ensemble: Ensemble, design: Design, rows: Rows, levels: list[float], level: float
) -> pd.DataFrame:
    def quantile(q: float, law: Mixture, cases: slice) -> Array:
        return law.ppf_of_log(np.log(q))

    back = partial(to_response, ensemble.layout.shape, design.bounds)
    values = _intervals(ensemble, rows, [partial(quantile, q) for q in levels], level, back)
    table = pd.DataFrame(values.reshape(-1, 3), index=rows.index.repeat(len(levels)), columns=INTERVAL)
    table.insert(0, "q", np.tile(levels, len(rows.index)))
    return table


def exceedance(ensemble: Ensemble, design: Design, rows: Rows, threshold: Any, level: float) -> pd.DataFrame:
    low, high = design.bounds
    try:
        limits = np.broadcast_to(np.asarray(threshold, dtype=float), len(rows.index))[rows.complete]
    except (TypeError, ValueError):
        raise SpecError("threshold must be one number, or one number for each row.") from None
    if (outside := ~((limits >= low) & (limits <= high))).any():
        raise SpecError(
            f"threshold must lie on the response's scale, {low:g} to {high:g}, not {limits[outside][0]:g}."
        )
    u = ensemble.layout.shape.to_link((limits - low) / (high - low))

    def log_odds(law: Mixture, cases: slice) -> Array:
        below, above = law.log_tails(u[cases])
        return np.where(u[cases] == np.inf, -np.inf, above - below)

    return pd.DataFrame(
        _intervals(ensemble, rows, [log_odds], level, expit)[:, 0], index=rows.index, columns=INTERVAL
    )


def pointwise_log_likelihood(ensemble: Ensemble, design: Design, cases: slice = slice(None)) -> Array:
    """Of one copy of each of these cases: points by cases."""
    shape = ensemble.layout.shape
    parts = {name: part.take(cases) for name, part in design.parts.items()}
    u, jacobian = shape.to_link(design.unit[cases]), log_jacobian(shape, design, cases)
    values = np.empty((len(ensemble.theta), len(u)))
    with np.errstate(all="ignore"):
        for run in ensemble.runs(len(u)):
            values[:, run] = ensemble.law(parts, run).logpdf(u[run]) + jacobian[run]
    return values


def simulate_response(ensemble: Ensemble, design: Design, rng: np.random.Generator) -> Array:
    """A draw for each point and case. Only a point mass gives a limit."""
    values = np.empty((len(ensemble.theta), len(design.y)))
    within = np.nextafter(design.bounds, design.bounds[::-1])
    with np.errstate(all="ignore"):
        for run in ensemble.runs(len(design.y)):
            u = ensemble.law(design.parts, run).draw(rng, values[:, run].shape)
            y = to_response(ensemble.layout.shape, design.bounds, u)
            values[:, run] = np.where(np.isinf(u) & bool(design.masses), y, np.clip(y, *within))
    return values
