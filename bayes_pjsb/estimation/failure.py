"""Why a fit did not converge, and what to do about it."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.data.design import Design
from bayes_pjsb.data.table import name_rows
from bayes_pjsb.errors import count, first
from bayes_pjsb.estimation.newton import ITERATIONS
from bayes_pjsb.estimation.problem import Problem

_PRIORS = 'fit(method="map") or sample() with proper priors, such as the defaults'
_REMEDY = f'Use {_PRIORS}; or family="rpgjsb2"; or another kernel.'


def _describe(design: Design, part: str, rows: Array) -> str:
    """The rows by the level of a factor that they make up, if they do."""
    frame = design.frame
    where = f"{count(int(rows.sum()), 'row')} {name_rows(frame, rows)}"
    for name in filter(design.is_factor, design.variables(part)):
        column = frame[name]
        levels = column[rows].drop_duplicates().tolist()
        if not rows.all() and np.array_equal(column.isin(levels), rows):
            return f"level {first(map(repr, levels))} of {name!r}, {where}"
    return where


def explain(design: Design, problem: Problem, theta: Array, exhausted: bool) -> str:
    """The cause and the remedy, from the point at which the optimiser stopped."""
    layout, point = problem.layout, theta[None]
    log_alpha = float(theta[layout.slices["log_alpha"]][0]) if layout.shape.free_alpha else 0.0
    u = problem.u[0]
    inside = np.isfinite(u)
    law = problem.law(point).law
    with np.errstate(all="ignore"):
        # The width of each case's central half, against the sample's.
        width = (law.ppf_of_log(np.log(0.75)) - law.ppf_of_log(np.log(0.25)))[0]
        spread = np.subtract(*np.quantile(np.unique(u[inside]), [0.75, 0.25]))
        collapsed = inside & (width < 1e-4 * min(spread, 100 * np.max(width[inside])))
        collapsed = inside if np.max(width[inside]) < 1e-6 * spread else collapsed
    if collapsed.any():
        return (
            f"δ diverges for {_describe(design, 'dispersion', collapsed)}: the model fits them exactly, so the "
            f"likelihood has no maximum. Merge that level with another or use fewer terms. Or use {_PRIORS}."
        )
    for mass in layout.masses:
        if (certain := np.abs(problem.predictor(point, mass)[0]) > 20).any():
            return (
                f"The point mass at {design.bounds[mass == 'one']:g} is certain or impossible for "
                f"{_describe(design, 'boundary', certain)}, so its coefficients diverge. "
                f"Use fewer terms in the formula's third part, or {_PRIORS}."
            )
    if not -5 < log_alpha < 10:
        return (
            f"α runs to {'0' if log_alpha < 0 else '∞'}: the likelihood is still rising at log α = "
            f"{log_alpha:.1f}, so there is no estimate. {_REMEDY}"
        )
    if problem.penalty is not None and problem.penalty.other is not None:
        return (
            "The optimiser found no smooth maximum. With these priors the mode may be at an edge or a kink of one, "
            "where a Hessian means nothing. Use sample(), or smooth priors that allow what the data suggest."
        )
    if exhausted:
        return f"The optimiser reached its iteration limit, {ITERATIONS}, without a maximum. {_REMEDY}"
    return (
        "The information is singular or indefinite where the optimiser stopped: the data do not determine "
        f"every parameter. {_REMEDY}"
    )
