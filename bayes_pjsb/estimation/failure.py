"""Why a fit did not converge, and what to do about it."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.design import Design
from bayes_pjsb.errors import by_method, count, first, option
from bayes_pjsb.estimation.newton import ITERATIONS
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.family.distribution import Distribution
from bayes_pjsb.family.observed import MASSES, Kind
from bayes_pjsb.family.parameters import NU
from bayes_pjsb.tables import name_rows

# Rows of these kinds leave the quantile free to run off to one side, or say nothing of it.
_ONE_SIDED = {
    "at a limit": tuple(MASSES),
    "in the lowest class or censored below": (Kind.BELOW, Kind.ANYWHERE, *MASSES),
    "in the highest class or censored above": (Kind.ABOVE, Kind.ANYWHERE, *MASSES),
}

# In a fit that failed, a log α beyond these has run away.
USUAL_LOG_ALPHA = (-5, 10)


def _with_priors() -> str:
    return f"{by_method('map')} or {by_method('nuts')} with proper priors, such as the defaults"


def _where(design: Design, rows: Array) -> str:
    return f"{count(int(rows.sum()), 'row')} {name_rows(design.frame, rows)}"


def _describe(design: Design, part: str, rows: Array) -> str:
    """The rows by the level of a factor that they make up, if they do."""
    for name in filter(design.is_factor, design.variables(part)):
        column = design.frame[name]
        levels = column[rows].drop_duplicates().tolist()
        if not rows.all() and np.array_equal(column.isin(levels), rows):
            return f"level {first(map(repr, levels))} of {name!r}, {_where(design, rows)}"
    return _where(design, rows)


def _level_without_information(design: Design, problem: Problem) -> str:
    parts = (design.parts.get(each.part) for each in problem.family.parameters if each.mass is None)
    names = sorted({name for part in parts if part for names in part.variables.values() for name in names})
    for state, kinds in _ONE_SIDED.items():
        informative = ~design.response.where(*kinds)
        for name in filter(design.is_factor, names):
            column = design.frame[name]
            if (rows := ~column.isin(column[informative].unique()).to_numpy()).any():
                return (
                    f"Level {first(map(repr, column[rows].drop_duplicates().tolist()))} of {name!r} is always {state}, "
                    f"in {_where(design, rows)}, so the data do not determine its coefficients. Merge it with another "
                    f"level, or use {_with_priors()}."
                )
    return ""


def _collapsed(problem: Problem, distribution: Distribution) -> Array:
    """The cases whose central half has next to no width, against the sample's."""
    inside = np.broadcast_to(~problem.observed.where(*MASSES), problem.observed.u.shape)[0]
    width = distribution.continuous.quartile_range()[0]
    spread = np.subtract(*np.quantile(np.unique(problem.observed.u[0, inside]), [0.75, 0.25]))
    if np.max(width[inside]) < 1e-6 * spread:
        return np.asarray(inside)
    collapsed = width < 1e-4 * min(spread, 100 * np.max(width[inside]))
    # An interval's probability reaches 1 long before that.
    certain = np.broadcast_to(distribution.log_likelihood(problem.observed)[0] > -1e-8, inside.shape)
    return np.asarray(inside & (collapsed | (certain & np.ravel(problem.observed.where(Kind.BETWEEN)))))


@np.errstate(all="ignore")
def explain(design: Design, problem: Problem, theta: Array, exhausted: bool) -> str:
    """The cause and the remedy, from the point at which the optimiser stopped."""
    family, distribution = problem.family, problem.distribution(theta[None])
    other_family = f" or {option('family', 'rpgjsb2')};" if family.free_alpha else ""
    remedy = f"Use {_with_priors()};{other_family} or another kernel."
    # The start's δ is of the order of exp(1 / α), and its square overflows.
    if family.steep and not family.log_concave and not np.all(distribution.continuous.log_delta < 300):
        return (
            f"At q = {family.q:g} RPGJSB2 fixes α at {-np.log2(family.q):.2g}, which makes the tail of the "
            f"{family.kernel} kernel too heavy to compute. Use another kernel, or fit the median and "
            "predict this quantile."
        )
    if (collapsed := _collapsed(problem, distribution)).any():
        if problem.layout.smooths and collapsed.mean() < 0.05 and design.variables(NU.part):
            return (
                f"δ diverges for {_describe(design, NU.part, collapsed)}: the model fits them exactly, as a smooth "
                "can the lone cases in a long tail. Take the logarithm of such a variable, or leave it out of the "
                f"dispersion part. Or use {by_method('nuts')}."
            )
        return (
            f"δ diverges for {_describe(design, NU.part, collapsed)}: the model fits them exactly, so the "
            f"likelihood has no maximum. Merge that level with another or use fewer terms. Or use {_with_priors()}."
        )
    if not problem.has_priors and (cause := _level_without_information(design, problem)):
        return cause
    for parameter in family.parameters:
        if (
            parameter.mass is not None
            and (certain := np.abs(distribution.logits[parameter.mass][0]) > 20).any()
        ):
            return (
                f"The point mass at {design.bounds[parameter.mass == Kind.ONE]:g} is certain or impossible for "
                f"{_describe(design, parameter.part, certain)}, so its coefficients diverge. "
                f"Use fewer terms in the formula's third part, or {_with_priors()}."
            )
    log_alpha = np.ravel(distribution.continuous.log_alpha)
    log_alpha = log_alpha[np.abs(log_alpha - 2.5).argmax()]
    if family.free_alpha and not USUAL_LOG_ALPHA[0] < log_alpha < USUAL_LOG_ALPHA[1]:
        return (
            f"α runs to {'0' if log_alpha < 0 else '∞'}: the likelihood is still rising at log α = "
            f"{log_alpha:.1f}, so there is no estimate. {remedy}"
        )
    if problem.penalty is not None and problem.penalty.other is not None:
        return (
            "The optimiser found no smooth maximum. With these priors the mode may be at an edge or a kink of one, "
            f"where a Hessian means nothing. Use {by_method('nuts')}, or smooth priors that allow what "
            "the data suggest."
        )
    if problem.layout.groups and not family.log_concave:
        return (
            f"The {family.kernel} kernel gives the group effects several modes, so they could not be integrated out. "
            f"Use another kernel, or {by_method('nuts')}."
        )
    if exhausted and problem.nodes > 1:
        return (
            f"The group effects could not be integrated out well enough to find a maximum, as happens when α is far "
            f"from 1; it stopped at log α = {log_alpha:.1f}. {remedy}"
        )
    if exhausted:
        return f"The optimiser reached its iteration limit, {ITERATIONS}, without a maximum. {remedy}"
    return (
        "The information is singular or indefinite where the optimiser stopped: the data do not determine "
        f"every parameter. {remedy}"
    )
