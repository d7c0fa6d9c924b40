"""How smooth each smooth is: its basis coefficients are Normal(0, 1 / λ), and λ maximises their marginal likelihood."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.estimation.problem import Evaluation, Problem, Whitened
from bayes_pjsb.estimation.search.newton import Rules, newton
from bayes_pjsb.estimation.search.optimum import ONLY, Optimum, maximise, rival_maxima
from bayes_pjsb.family.parameters import BETA, NU

# The degrees of freedom of its bends below which a smooth counts as straight.
STRAIGHT = 0.02
_ROUNDS = 60
# How many refits may fail in all the rounds together.
_MOST_FAILURES = 6
# The change in any smooth's degrees of freedom below which the search ends.
_SETTLED = 0.01
# The same for a piece of a surface. Its pieces trade degrees of freedom for long after their sum has stopped moving.
_SETTLED_PIECE = 0.15
# The gain in the log marginal likelihood for which a smooth jumps to another maximum.
_PLAINLY_HIGHER = 1.0
# A jump ends where it has gained this much. Further off the quadratic promises far too much, and the refit would fail.
_FAR_ENOUGH = 10.0
_LEAST_JUMP = 0.1
# The most that log λ falls in one round.
_REACH = 3.0
# The most variance that a smooth of log δ may leave to any case.
_LONE_VARIANCE = 1.0
# The least share of the cases that is taken to be left for the spread.
_LEAST_LEFT = 0.1


def _membership(layout: Layout) -> Array:
    """Which entries of θ belong to each smooth: smooths by parameters."""
    belongs = np.zeros((len(layout.smooths), layout.size))
    for row, block in zip(belongs, layout.smooths, strict=True):
        row[block.where] = 1
    return belongs


def with_penalties(problem: Problem, penalties: Array) -> Problem:
    """The problem with a further penalty on each coefficient of a smooth. `penalties` has a λ for each entry of θ."""
    if not problem.layout.smooths:
        return problem
    chosen = _membership(problem.layout).any(axis=0)
    return problem.penalised(np.eye(len(penalties))[chosen], penalties[chosen])


def with_smoothness(problem: Problem, smoothness: Array) -> Problem:
    """The problem with the smooths' penalties at these λ."""
    return with_penalties(problem, problem.layout.penalties(smoothness))


def _inverse(precision: Array) -> tuple[Array, float]:
    """The inverse of a symmetric matrix and its log determinant, by Cholesky's factor if there is one."""
    factor, failed = lapack.dpotrf(precision)
    if failed:
        return np.linalg.inv(precision), float(np.linalg.slogdet(precision)[1])
    upper = lapack.dpotri(factor)[0]
    return upper + upper.T - np.diag(upper.diagonal()), float(2 * np.log(factor.diagonal()).sum())


def _marginal(
    data: Array, target: Array, belongs: Array, prior: Array, power: float, rho: Array, _: Array
) -> Evaluation:
    """The log marginal likelihood of ρ = log λ, if the log-likelihood were b′r − b′Ib / 2 with I = `data`.

    With V = (I + diag λ)⁻¹ and b = V r, it is M = (r′b + log det V + Σ kⱼ ρⱼ) / 2 for k coefficients in a smooth.
    dM/dρⱼ = (edfⱼ − λⱼ bⱼ′bⱼ) / 2, whose root is the Fellner–Schall update's fixed point.
    A prior that is the SD to some `power` takes that much from each k.
    """
    smoothness = np.exp(rho[0])
    sizes = belongs.sum(axis=1) - power
    covariance, log_determinant = _inverse(data + np.diag(smoothness @ belongs))
    b = covariance @ target
    # A half-normal prior on the SD adds −prior / 2λ.
    shrinkage = prior / smoothness
    own = smoothness * (belongs @ (b * b + np.diag(covariance)))
    value = target @ b - log_determinant + sizes @ rho[0] - shrinkage.sum()
    scaled = belongs * smoothness[:, None]
    mixed = scaled @ (covariance * (2 * np.outer(b, b) + covariance)) @ scaled.T
    score = (sizes - own + shrinkage) / 2
    information = (np.diag(own + shrinkage) - mixed) / 2
    return Evaluation(value[None] / 2, score[None], information[None])


class _Quadratic:
    """The log-likelihood near a fit as a quadratic in the basis coefficients, with all else profiled out."""

    def __init__(self, problem: Problem, point: Array, covariance: Array, smoothness: Array):
        belongs = _membership(problem.layout) @ problem.basis
        chosen = belongs.any(axis=0)
        self.belongs = belongs[:, chosen]
        penalty = smoothness @ self.belongs
        covariance = covariance[np.ix_(chosen, chosen)]
        # Where the likelihood curves the wrong way, the data are taken to say nothing.
        values, vectors = np.linalg.eigh(_inverse(covariance)[0] - np.diag(penalty))
        self.data = (vectors * np.maximum(values, 0)) @ vectors.T
        self.target = (self.data + np.diag(penalty)) @ point[chosen]
        self.smooths = problem.layout.smooths

    def _covariance(self, smoothness: Array) -> Array:
        return _inverse(self.data + np.diag(smoothness @ self.belongs))[0]

    def _stiff_enough(self, rho: Array, free: Array) -> Array:
        """ρ = log λ, raised where a smooth of log δ could follow a lone case, as in the long tail of a variable.

        If the quantile passes through that case, the fit gains without limit as its spread goes to zero. The mode
        of its log δ then lies too high by about that one's variance.
        """
        rho = rho.copy()
        covariance = None
        for j, block in enumerate(self.smooths):
            if block.parameter is not NU or not free[j]:
                continue
            if covariance is None:
                covariance = self._covariance(np.exp(rho))
            own = self.belongs[j] > 0
            columns = block.term.matrix
            lone = columns[np.argsort(-(columns**2).sum(axis=1))[:50]]
            # Raising its λ adds the same precision to each of these directions.
            variances, directions = np.linalg.eigh(covariance[np.ix_(own, own)])
            squares = (lone @ directions) ** 2
            before = np.exp(rho[j])
            for _ in range(20):
                shrunk = variances / (1 + (np.exp(rho[j]) - before) * variances)
                excess = (squares @ shrunk).max() / _LONE_VARIANCE
                if excess < 1.01:
                    break
                rho[j] += np.log(excess)
                covariance = None
        return rho

    def edf(self, smoothness: Array) -> Array:
        """Each smooth's effective degrees of freedom at these λ."""
        penalty = smoothness @ self.belongs
        return np.asarray(self.belongs @ (1 - penalty * self._covariance(smoothness).diagonal()))

    def best(self, rho: Array, free: Array, prior: Array, power: float = 0.0) -> Array:
        """The log λ that maximise the marginal likelihood, from `rho`. Only those that are `free` move."""
        # At the ceiling a smooth has a thousandth of a degree of freedom: it is straight.
        ceiling = np.log(1e3 * self.belongs @ np.diag(self.data) + 1)
        # The likelihood is level out there, so a smooth that is nearly straight starts where it can bend again.
        start = np.where(free, np.minimum(rho, ceiling - 5), rho)
        # Along a direction without curvature the quadratic rises for ever as λ falls, so it is trusted only so far.
        floor = np.where(free, start - _REACH, -np.inf)
        directions = np.eye(len(rho))[:, free]
        rules = Rules(1.0, np.ones(len(rho)), floor, settle=True, free=directions, tolerance=0.1)
        objective = partial(_marginal, self.data, self.target, self.belongs, prior, power)
        found = np.maximum(newton(objective, start[None], ONLY, rules).theta[0], floor)
        straight = (self.edf(np.exp(found)) < STRAIGHT) & (objective(found[None], ONLY).score[0] > 0)
        return self._stiff_enough(np.where(free & straight, np.maximum(ceiling, found), found), free)

    def looser(self, rho: Array, free: Array, prior: Array) -> Array:
        """ρ, lowered for each smooth whose marginal likelihood has a plainly higher maximum at a smaller λ.

        A curve of many bends has two maxima: one takes it for noise about a line, and a climb can end there.
        """
        covariance = self._covariance(np.exp(rho))
        coefficients = covariance @ self.target
        looser = rho.copy()
        for j in np.flatnonzero(free):
            # With the other smooths integrated out, this one's directions are independent.
            own = self.belongs[j] > 0
            precisions, directions = np.linalg.eigh(np.linalg.inv(covariance[np.ix_(own, own)]))
            targets = precisions * (coefficients[own] @ directions)
            data = np.maximum(precisions - np.exp(rho[j]), 0)
            # Each λ that is tried halves one of the directions.
            current = np.exp(rho[j])
            smaller = data[(data < current) & (data > 1e-8 * data.max())]
            tried = np.append(current, smaller[::-1])[:, None]
            terms = targets**2 / (data + tried) - np.log1p(data / tried)
            heights = (terms.sum(axis=1) - prior[j] / tried[:, 0]) / 2
            gains = np.minimum(heights - heights[0], _FAR_ENOUGH)
            if gains.max() > _PLAINLY_HIGHER:
                looser[j] = np.log(tried[gains.argmax(), 0])
        jumped = looser < rho
        # A smooth that is as loose as it may be has nowhere to jump to.
        stiff = self._stiff_enough(looser, free & jumped)
        return np.where(stiff < rho - _LEAST_JUMP, stiff, rho)


def _as_in_reml(problem: Problem, point: Array, covariance: Array, smoothness: Array) -> Array:
    """The point, with the quantile's coefficients as many standard errors from zero as REML's spread makes them.

    The fit's variance is too small by the share edf / n. Bends would look plainer than they are, and each one that
    they gained would shrink it further.
    """
    where = problem.predictors[BETA.name].where
    penalties = problem.layout.penalties(smoothness) @ problem.basis
    edf = np.sum((1 - penalties * covariance.diagonal())[where])
    scaled = point.copy()
    scaled[where] *= np.sqrt(max(1 - edf / problem.interior_total, _LEAST_LEFT))
    return scaled


def _alternate(
    problem: Problem, optimum: Optimum, rho: Array, free: Array, prior: Array
) -> tuple[Optimum, Array]:
    """The optimum and ρ = log λ, updated in turn until neither moves."""
    damping = np.ones(len(rho))
    previous = np.zeros(len(rho))
    failures = 0
    may_jump = free.copy()
    pieces = [block.term.written.is_surface for block in problem.layout.smooths]
    settled = np.where(pieces, _SETTLED_PIECE, _SETTLED)
    for _ in range(_ROUNDS):
        if not (free.any() and optimum.converged[0]):
            return optimum, rho
        if failures > _MOST_FAILURES:
            break
        covariance = _inverse(optimum.information[0])[0]
        point = _as_in_reml(problem, optimum.theta[0], covariance, np.exp(rho))
        quadratic = _Quadratic(problem, point, covariance, np.exp(rho))
        step = quadratic.best(rho, free, prior) - rho
        # The quadratic ignores that the information moves with the fit, so steps can overshoot and turn back.
        damping = np.where(step * previous < 0, damping / 2, np.minimum(damping * 1.2, 1))
        previous = step
        step = damping * step
        if np.all(np.abs(quadratic.edf(np.exp(rho + step)) - quadratic.edf(np.exp(rho))) < settled):
            step = np.minimum(quadratic.looser(rho, may_jump, prior) - rho, 0)
            if not step.any():
                return optimum, rho
            may_jump &= step == 0
            damping = np.ones(len(rho))
            previous = np.zeros(len(rho))
        for shortened in (step, step / 4, step / 16):
            moved = maximise(with_smoothness(problem, np.exp(rho + shortened)), optimum.theta[0])
            if moved.converged[0]:
                break
            failures += 1
        optimum = moved._replace(maxima=optimum.maxima)
        rho = rho + shortened
    return optimum._replace(converged=np.zeros(1, dtype=bool), exhausted=np.ones(1, dtype=bool)), rho


def _estimated(layout: Layout) -> Array:
    """A mask of the smooths whose λ is estimated."""
    return np.array(
        [each.term.smoothness is None and bool(each.term.names) for each in layout.smooths], dtype=bool
    )


def penalties_for_bands(
    problem: Problem, theta: Array, root: Array, smoothness: Array, power: float
) -> Array:
    """The lighter λ of each entry of θ under which intervals are found. `root` is that of the estimate θ.

    A smooth that came out straight may still bend, so its λ is lowered by a prior that is its SD to this `power`.
    And one λ for the whole range all but rules out a narrow peak. So in a smooth of the quantile, a λ that outweighs
    the data's information on a coefficient is replaced by the geometric mean of the two.
    """
    layout = problem.layout
    free = _estimated(layout)
    if not free.any():
        return layout.penalties(smoothness)
    white_root = problem.factor @ root
    quadratic = _Quadratic(problem, problem.whiten(theta), white_root @ white_root.T, smoothness)
    looser = np.exp(quadratic.best(np.log(smoothness), free, np.zeros(len(free)), power))
    penalties = layout.penalties(np.minimum(smoothness, looser))
    for block, own, is_free in zip(layout.smooths, quadratic.belongs > 0, free, strict=True):
        if is_free and block.parameter is BETA:
            full = penalties[block.where]
            penalties[block.where] = np.minimum(full, np.sqrt(full * quadratic.data.diagonal()[own]))
    return penalties


def _height(problem: Problem, optimum: Optimum, rho: Array, prior: Array) -> float:
    """The Laplace approximation to the log marginal likelihood, by which maxima at different λ are compared."""
    belongs = _membership(problem.layout) @ problem.basis
    chosen = belongs.any(axis=0)
    log_determinant = np.linalg.slogdet(optimum.information[0][np.ix_(chosen, chosen)])[1]
    return float(optimum.value[0] + (belongs.sum(axis=1) @ rho - log_determinant - prior @ np.exp(-rho)) / 2)


def maximise_with_smooths(
    problem: Problem, guess: Array, scales: Array | None, warm: Whitened | None
) -> tuple[Optimum, Array]:
    """The penalised optimum and the λ of each smooth, found in turn until neither moves.

    `guess` has a first λ for each smooth, and `scales` those of half-normal priors on their SDs, if any.
    """
    smooths = problem.layout.smooths
    terms = [block.term for block in smooths]
    free = _estimated(problem.layout)
    rho = np.log([term.smoothness or first for term, first in zip(terms, guess, strict=True)])
    for j, block in enumerate(smooths):
        if block.parameter is NU and free[j]:
            # Before the data have spoken, a case's variance is that of the prior.
            rho[j] = max(rho[j], np.log((block.term.matrix**2).sum(axis=1).max() / _LONE_VARIANCE))
    prior = np.zeros(len(rho)) if scales is None else scales**-2.0
    # The order of the maxima can change with λ, so each is followed to its own.
    rivals = rival_maxima(with_smoothness(problem, np.exp(rho)), warm)
    ends = [_alternate(problem, each, rho, free, prior) for each in rivals]
    verified = [end for end in ends if end[0].converged[0]]
    optimum, rho = ends[0]
    if len(ends) > 1 and verified:
        optimum, rho = max(verified, key=lambda end: _height(problem, end[0], end[1], prior))
    return optimum, np.exp(rho)
