"""The log-likelihood on the link scale, with its score and observed information in closed form."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.estimation.problem import Evaluation, Penalty, Problem, of_members
from bayes_pjsb.family.density import Law
from bayes_pjsb.family.mixture import LIMITS, Mixture
from bayes_pjsb.family.ops import NUMPY

# Values in one block of cases: the temporaries of a block then stay in the processor's cache.
BLOCK = 16384


class CaseTerms(NamedTuple):
    """Each case's log-likelihood, and its derivatives by the linear predictors of the blocks."""

    value: Array
    first: dict[str, Array]
    second: dict[tuple[str, str], Array]

    def times(self, weights: Array) -> "CaseTerms":
        first = {block: weights * slope for block, slope in self.first.items()}
        return CaseTerms(weights * self.value, first, {pair: weights * v for pair, v in self.second.items()})


def _continuous_terms(law: Law, u: Array) -> CaseTerms:
    kernel, alpha, delta = law.kernel, law.alpha, law.delta
    r = delta * (u - law.eta)
    t = r + law.shift
    log_cdf, log_ratio = kernel.logs(NUMPY, t)
    h = np.exp(log_ratio)
    slope, bend = kernel.slopes(t, h)
    pull = alpha * h
    # The first two derivatives of the log density by t.
    m1, m2 = pull + slope, pull * slope + bend
    mixed = m1 + r * m2
    falling = -delta
    first = {"beta": falling * m1, "nu": 1 + r * m1}
    second = {("beta", "beta"): delta * delta * m2, ("beta", "nu"): falling * mixed, ("nu", "nu"): r * mixed}
    if law.free_log_alpha is not None:
        # The shift's first two derivatives by log α.
        h_shift = np.exp(kernel.logs(NUMPY, law.shift)[1])
        s1 = -np.log(law.q) / (alpha * h_shift)
        s2 = -s1 - kernel.slopes(law.shift, h_shift)[0] * s1 * s1
        cross, power = pull + m2 * s1, alpha * log_cdf
        first["log_alpha"] = 1 + power + m1 * s1
        second["beta", "log_alpha"] = falling * cross
        second["nu", "log_alpha"] = r * cross
        second["log_alpha", "log_alpha"] = power + (pull + cross) * s1 + m1 * s2
    return CaseTerms(law.logpdf_from(log_cdf, log_ratio), first, second)


def case_terms(mixture: Mixture, u: Array) -> CaseTerms:
    """For one copy of each case. Pairs of blocks that do not interact are left out of `second`."""
    if not mixture.logits:
        return _continuous_terms(mixture.law, u)
    inside = np.isfinite(u)
    value, first, second = _continuous_terms(mixture.law, np.where(inside, u, mixture.law.eta)).times(inside)
    value += mixture.log_interior
    shares: dict[str, Array] = {}
    for mass, logit in mixture.logits.items():
        share, observed = np.exp(mixture.log_mass(mass)), u == LIMITS[mass]
        value += observed * logit
        first[mass] = observed - share
        second.update({(other, mass): share * shares[other] for other in shares})
        second[mass, mass] = share * (share - 1)
        shares[mass] = share
    return CaseTerms(value, first, second)


def blocks_of(problem: Problem, points: int = 1) -> Iterator[tuple[slice, Problem]]:
    """The problem in runs of cases that fit the cache when it is evaluated at so many points."""
    size = max(BLOCK // points, 256)
    if problem.cases <= size:
        yield slice(None), problem
    else:
        yield from ((cases, problem.take(cases)) for cases in chunks(problem.cases, size))


def _evaluate_block(block: Problem, theta: Array, members: Array) -> Evaluation:
    (points, k), slices = theta.shape, block.layout.slices
    score, information = np.empty((points, k)), np.zeros((points, k, k))
    terms = case_terms(block.law(theta), of_members(block.u, members))
    if block.weights is not None:
        terms = terms.times(of_members(block.weights, members))
    for name, slope in terms.first.items():
        score[:, slices[name]] = slope @ block.columns[slices[name]].T
    for (a, b), bend in terms.second.items():
        information[:, slices[b], slices[a]] = product = -weighted_gram(block, slices[b], slices[a], bend)
        information[:, slices[a], slices[b]] = product.mT
    return Evaluation(terms.value.sum(axis=1), score, information)


def _log_prior(penalty: Penalty, theta: Array, members: Array) -> Iterator[Evaluation]:
    precision = of_members(penalty.precision, members)
    gap = theta @ penalty.matrix.T - of_members(penalty.mean, members)
    information = (penalty.matrix.T * precision[:, None, :]) @ penalty.matrix
    yield Evaluation(
        -0.5 * (precision * gap * gap).sum(axis=1), -(precision * gap) @ penalty.matrix, information
    )
    if penalty.other is not None:
        yield penalty.other(theta)


@np.errstate(all="ignore")
def evaluate(problem: Problem, theta: Array, members: Array) -> Evaluation:
    """The objective at each row of `theta`, for the member of the batch that `members` gives it."""
    blocks = (_evaluate_block(block, theta, members) for _, block in blocks_of(problem, len(theta)))
    prior = () if problem.penalty is None else _log_prior(problem.penalty, theta, members)
    return Evaluation.total(chain(blocks, prior))


def weighted_gram(problem: Problem, left: slice, right: slice, weights: Array) -> Array:
    """A′ diag(w) B for two blocks of columns and each row w of `weights`, as one matrix product."""
    scaled = problem.columns[left] * weights[:, None, :]
    product = scaled.reshape(-1, problem.cases) @ problem.columns[right].T
    return np.asarray(product.reshape(*scaled.shape[:2], -1))


def expand(problem: Problem, by_block: dict[str, Array]) -> Array:
    """Derivatives by each block's predictor at one point, as derivatives by θ: parameters by cases."""
    result = np.zeros(problem.columns.shape)
    for block, slope in by_block.items():
        where = problem.layout.slices[block]
        np.multiply(problem.columns[where], slope, out=result[where])
    return result


def case_scores(problem: Problem, theta: Array) -> Array:
    """The score of one copy of each case: parameters by cases."""
    scores = np.empty(problem.columns.shape)
    for cases, block in blocks_of(problem):
        scores[:, cases] = expand(block, case_terms(block.law(theta[None]), block.u).first)
    return scores


def log_likelihood(problem: Problem, theta: Array) -> Array:
    """Without any prior, at a point for each member of the batch."""
    total = np.zeros(len(theta))
    with np.errstate(all="ignore"):
        for _, block in blocks_of(problem, len(theta)):
            values = block.law(theta).logpdf(block.u)
            total += (values if block.weights is None else values * block.weights).sum(axis=1)
    return total
