"""The small-sample adjustment: intervals and tests from the maximum of the adjusted likelihood.

Maximum likelihood makes spreads too small when the parameters are many beside the rows or the groups, and Wald's
intervals take them as known. docs/inference.md describes the remedy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.dependence import Dependence
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.inference.approximation import Approximation, Satterthwaite
from bayes_pjsb.estimation.inference.covariance import (
    inverse_root,
    leverage_correction,
    sandwich_root,
    standard_errors,
)
from bayes_pjsb.estimation.inference.cox_reid import CoxReid, Expansion
from bayes_pjsb.estimation.penalties import link_moments, with_default_priors_of
from bayes_pjsb.estimation.problem import Evaluation, Problem, Whitened
from bayes_pjsb.estimation.search.optimum import search
from bayes_pjsb.estimation.search.smoothness import penalties_for_bands, with_penalties
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.family.parameters import BETA, LOG_ALPHA, LOG_ALPHA_PRIOR_SD, NU
from bayes_pjsb.threads import one_blas_thread

# From so many cases, an adjustment that would move the spreads by less than this many standard errors is not sought.
_LARGE = 10_000
_NEGLIGIBLE = 0.05
# The power of an SD in the prior that keeps it from zero.
_REPULSION = 0.5


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The adjusted approximation, and the problem whose maximum is its centre.

    `share` is the number of parameters for each case or group, by which predictions for new cases are uncertain.
    """

    approximation: Approximation
    problem: Problem
    share: float


def _sum_of(terms: list[Callable[[Array], Evaluation]], points: Array) -> Evaluation:
    return Evaluation.total(term(points) for term in terms)


def _with_term(problem: Problem, term: Callable[[Array], Evaluation]) -> Problem:
    """The problem with a further term in its objective."""
    penalty = problem.penalised(np.empty((0, problem.layout.size)), np.empty(0)).penalty
    assert penalty is not None
    other = term if penalty.other is None else partial(_sum_of, [penalty.other, term])
    return replace(problem, penalty=replace(penalty, other=other))


def _effect_scales(spec: Specification) -> Array:
    """The scale of the default prior of each entry of θ that belongs to a group term's Λ."""
    m, s = (moment.item() for moment in link_moments(spec.problem))
    sizes = [block.where.stop - block.where.start for block in spec.layout.groups]
    return np.repeat([block.parameter.prior(m, s).effect_sd for block in spec.layout.groups], sizes)


def _with_shape_priors(spec: Specification, problem: Problem) -> Problem:
    """The problem with the default priors of log α and of the slopes of ν."""
    layout = spec.layout
    chosen = np.r_[layout.slices[NU.name]]
    intercept = spec.design.parts[NU.part].intercept
    chosen = np.delete(chosen, slice(None) if intercept is None else intercept)
    chosen = np.r_[chosen, layout.slices.get(LOG_ALPHA.name, slice(0))]
    return with_default_priors_of(problem, spec.design, chosen)


def _log_spread(mean: Array, points: Array) -> Evaluation:
    """The log prior that is a multiple of the mean of −log δ, for the `mean` of the columns of ν."""
    score = np.tile(-_REPULSION * mean, (len(points), 1))
    return Evaluation(points @ score[0], score, np.zeros((*points.shape, len(mean))))


def _away_from_binomial(spec: Specification, problem: Problem) -> Problem:
    """The problem with the prior of `_away_from_zero` on the spread of the true rates behind counts."""
    spread = problem.predictors[NU.name]
    mean = np.zeros(problem.layout.size)
    mean[spread.where] = spread.columns.mean(axis=1)
    return _with_term(problem, partial(_log_spread, mean))


def _has_loose_spread(problem: Problem, root: Array) -> bool:
    """Whether the spread of true rates is within one standard error of zero, so that log δ has one above 1."""
    return problem.observation.noisy and bool(
        standard_errors(root[problem.predictors[NU.name].where]).max() > 1
    )


def _repulsion(diagonals: Array, points: Array) -> Evaluation:
    """The log prior that is a multiple of Σ log |Λⱼⱼ|."""
    entries = points[:, diagonals]
    score = np.zeros(points.shape)
    score[:, diagonals] = _REPULSION / entries
    information = score[:, :, None] ** 2 * np.eye(points.shape[1]) / _REPULSION
    return Evaluation(_REPULSION * np.log(np.abs(entries)).sum(axis=1), score, information)


def _away_from_zero(spec: Specification, problem: Problem) -> Problem:
    """The problem with a weak prior that keeps each Λⱼⱼ about one standard error from zero (Chung et al., 2013).

    With two or three groups that has no maximum, so the SDs' default priors come with it.
    """
    layout = spec.layout
    if not problem.has_priors:
        problem = problem.penalised(np.eye(layout.size)[layout.coefficients :], _effect_scales(spec) ** -2)
    return _with_term(problem, partial(_repulsion, problem.layout.diagonals))


def _has_loose_shape(problem: Problem, root: Array) -> bool:
    """Whether the data say less of log α than its default prior does, so that no normal curve describes it."""
    shape = problem.predictors.get(LOG_ALPHA.name)
    return shape is not None and bool(standard_errors(root[shape.where]).max() > LOG_ALPHA_PRIOR_SD)


def _has_sd_near_zero(problem: Problem, point: Array, root: Array) -> bool:
    diagonals = problem.layout.diagonals
    return bool(np.any(np.abs(point[diagonals]) < standard_errors(root[diagonals])))


def _root(problem: Problem, information: Array) -> Array:
    """A root of the inverse information. That between β and Λ is put at its expectation, zero, as in REML."""
    beta = problem.predictors[BETA.name].where
    entries = slice(problem.layout.coefficients, None)
    expected = information.copy()
    expected[beta, entries] = 0
    expected[entries, beta] = 0
    try:
        return np.asarray(inverse_root(expected[None])[0])
    except np.linalg.LinAlgError:
        return np.asarray(inverse_root(information[None])[0])


def _maximum(
    spec: Specification, problem: Problem, estimate: Estimate
) -> tuple[Problem, Whitened, Array] | None:
    """The problem, with the priors that it needs to have a regular maximum; that maximum; and its root."""
    start = problem.whiten(estimate.theta)
    diagonals = problem.layout.diagonals
    if diagonals.size:
        # At zero the slope in an SD vanishes, so a search could not leave.
        least = 0.1 * _effect_scales(spec)[diagonals - spec.layout.coefficients]
        start[diagonals] = np.copysign(np.maximum(np.abs(start[diagonals]), least), start[diagonals])
    remedies = {
        _with_shape_priors: not problem.has_priors,
        _away_from_zero: bool(diagonals.size),
        _away_from_binomial: problem.observation.noisy,
    }
    best = None
    while True:
        found = search(problem, start[None, None])
        needed = list(remedies)
        if found.converged[0]:
            point = Whitened(found.theta[0])
            root = _root(problem, found.information[0])
            best = problem, point, root
            loose = _has_loose_spread(problem, root)
            faults = (
                loose or _has_loose_shape(problem, root),
                _has_sd_near_zero(problem, point, root),
                loose,
            )
            needed = [remedy for remedy, fault in zip(remedies, faults, strict=True) if fault]
        remedy = next((each for each in needed if remedies[each]), None)
        if remedy is None:
            return best
        remedies[remedy] = False
        problem = remedy(spec, problem)


def _group_df(problem: Problem, point: Whitened, expansion: Expansion) -> dict[str, float]:
    """For each group term, its groups less the coefficients that rest on the differences between them."""
    taken = np.zeros(len(point))
    taken[expansion.positions] = point[expansion.positions] * expansion.score
    return {
        block.name: max(len(block.term.levels) - taken[block.where].sum() / block.size, 1.0)
        for block in problem.layout.groups
    }


def _satterthwaite(problem: Problem, root: Array, expansion: Expansion) -> Satterthwaite:
    positions = problem.layout.positions(BETA)
    basis = problem.basis[positions][:, problem.predictors[BETA.name].where]
    entries = {int(at): j for j, at in enumerate(expansion.positions) if at >= problem.layout.coefficients}
    return Satterthwaite(
        positions, basis @ expansion.root, expansion.slopes, root[expansion.positions], entries
    )


def _sandwich(
    problem: Problem,
    theta: Array,
    root: Array,
    penalties: Array,
    dependence: Dependence,
    expansion: Expansion,
    df_ratio: float,
) -> Array:
    """The root of the sandwich, allowing for residuals that the fit has made too small."""
    if dependence.units is not None:
        sandwich = sandwich_root(problem, theta, root, penalties, dependence)
        correction = leverage_correction(problem, theta, root, dependence)
        return np.asarray(np.sqrt(df_ratio) * sandwich if correction is None else correction @ sandwich)
    # HC3: each residual as it would be without its own case.
    counts = np.ones(problem.cases) if problem.weights is None else problem.weights[0]
    leverages = np.minimum(expansion.leverages / np.maximum(counts, 1), 0.99)
    inflated = replace(problem, weights=(counts / (1 - leverages) ** 2)[None])
    return sandwich_root(inflated, theta, root, penalties, dependence)


@one_blas_thread()
@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def adjust(
    spec: Specification, problem: Problem, estimate: Estimate, dependence: Dependence | None
) -> Adjusted:
    """The adjusted uncertainty of an estimate, which is the maximum of `problem`."""
    layout = spec.layout
    weights = problem.interior()[1]
    cases = problem.interior_total
    edf = estimate.basis_edf
    located = edf[layout.positions(BETA)].sum()
    others = sum(edf[layout.positions(each)].sum() for each in (NU, LOG_ALPHA) if each.name in layout.slices)
    # The one spread that least squares estimates too is allowed for by t alone.
    df = max(cases - located - others + 1, 1.0)
    units = min([cases, *(len(block.term.levels) for block in layout.groups)])
    share = max((located + others) / cases, 1 / units)
    unadjusted = estimate.approximation
    rows = np.count_nonzero(spec.design.counts if weights is None else weights)
    # Frequencies that add up to less than the rows do not say how many cases there are.
    if estimate.failure or (spec.design.frequencies is not None and problem.total < rows):
        return Adjusted(unadjusted, problem, 0.0)
    # However many rows there are, a sandwich may rest on few units.
    is_large = cases >= _LARGE and (dependence is None or dependence.df >= _LARGE)
    if is_large and located < _NEGLIGIBLE * np.sqrt(2 * units):
        return Adjusted(
            replace(unadjusted, df=min(unadjusted.df, df, np.inf if units == cases else units - 1)),
            problem,
            0.0,
        )

    penalties = penalties_for_bands(problem, estimate.theta, estimate.root, estimate.smoothness, _REPULSION)
    problem = with_penalties(problem, penalties - estimate.penalties)
    cox_reid = CoxReid(problem, located)
    found = _maximum(spec, _with_term(problem, cox_reid), estimate)
    scale = np.sqrt(max(cases - located, 1) / df)
    if found is None:
        # Without a maximum, least squares' allowance for its coefficients stands in.
        found = problem, problem.whiten(estimate.theta), problem.factor @ estimate.root
        scale = np.sqrt(cases / df)
    maximised, point, white_root = found
    theta = problem.unwhiten(point)
    root = problem.basis @ white_root
    expansion = cox_reid.expand(point)
    scaled = scale * root
    approximation = Approximation(layout, theta, scaled, scaled, df)
    if layout.groups:
        approximation = replace(approximation, group_df=_group_df(problem, point, expansion))
    if dependence is not None:
        sandwich = _sandwich(problem, theta, root, penalties, dependence, expansion, (cases - 1) / df)
        # Sampling weights add up to less than the rows, but take no degrees of freedom from the design.
        residual_df = max(df, rows - located - others + 1)
        approximation = replace(
            approximation,
            root=sandwich,
            df=min(residual_df, estimate.df),
            hotelling=dependence.units is not None,
        )
    elif layout.groups and cox_reid.is_exact:
        approximation = replace(approximation, satterthwaite=_satterthwaite(problem, white_root, expansion))
    elif layout.groups:
        approximation = replace(approximation, df=min(df, units - 1))
    return Adjusted(approximation, maximised, share)
