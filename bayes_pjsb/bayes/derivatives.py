"""The log posterior with its gradient and Hessian by automatic differentiation, built once for each structure."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.bayes.priors import log_density, typical_value
from bayes_pjsb.bayes.tensor_ops import PYTENSOR, exclusive, interpreted
from bayes_pjsb.estimation.priors import Prior
from bayes_pjsb.estimation.problem import Evaluation, Problem
from bayes_pjsb.family.density import Law
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.mixture import LIMITS, log_probability
from bayes_pjsb.family.ops import Tensor

_CELLS = 50_000


def _differentiate(value: Tensor, theta: Tensor, inputs: list[Tensor]) -> Callable[..., Evaluation]:
    """From a graph with one value for each row of `theta`, a function of points and `inputs`."""
    direction = pt.dmatrix("direction")
    gradient = pytensor.grad(value.sum(), theta, disconnected_inputs="ignore")
    product = pytensor.grad((gradient * direction).sum(), theta, disconnected_inputs="ignore")
    with interpreted():
        function = pytensor.function(
            [theta, direction, *inputs], [value, gradient, product], on_unused_input="ignore"
        )

    def evaluate(points: Array, *arguments: Any) -> Evaluation:
        # Each point is repeated with every unit vector, so that one call gives whole Hessians.
        count, k = points.shape
        with exclusive(), np.errstate(all="ignore"):
            values, scores, rows = function(
                np.repeat(points, k, axis=0), np.tile(np.eye(k), (count, 1)), *arguments
            )
        hessian = rows.reshape(count, k, k)
        return Evaluation(values[::k], scores[::k], -0.5 * (hessian + hessian.mT))

    return evaluate


@functools.cache
@exclusive()
def likelihood_function(kernel: str, blocks: tuple[str, ...]) -> Callable[..., Evaluation]:
    """On the link scale. The data, q and the sizes of the blocks are inputs, so other models can reuse it."""
    theta, columns, masks, offsets = (pt.dmatrix(name) for name in ("theta", "columns", "masks", "offsets"))
    u, weights, q = pt.dvector("u"), pt.dvector("weights"), pt.dscalar("q")
    predictors = {block: (theta * masks[j]) @ columns + offsets[j] for j, block in enumerate(blocks)}
    log_alpha = None
    if "log_alpha" in blocks:
        log_alpha = (theta * masks[blocks.index("log_alpha")]).sum(axis=1, keepdims=True)
    law = Law(PYTENSOR, KERNELS[kernel], predictors["beta"], predictors["nu"], log_alpha, q)
    logits = {mass: predictors[mass] for mass in LIMITS if mass in blocks}
    inner = law.logpdf(PYTENSOR.where(pt.isinf(u), predictors["beta"], u) if logits else u)
    value = log_probability(PYTENSOR, inner, logits, {mass: pt.eq(u, LIMITS[mass]) for mass in logits})
    return _differentiate((value * weights).sum(axis=1), theta, [columns, masks, offsets, u, weights, q])


@functools.lru_cache(maxsize=64)
@exclusive()
def _prior_function(terms: tuple[tuple[tuple[int, ...], Prior], ...]) -> Callable[..., Evaluation]:
    theta, matrix, mean, precision = (
        pt.dmatrix("theta"),
        pt.dmatrix("matrix"),
        pt.dvector("m"),
        pt.dvector("p"),
    )
    values = theta @ matrix.T
    value = log_density(terms, values) - 0.5 * (precision * (values - mean) ** 2).sum(axis=1)
    return _differentiate(value, theta, [matrix, mean, precision])


@dataclass(frozen=True)
class OtherPriors:
    """Priors that are not normal, on `matrix` θ, as a term that any objective can add."""

    terms: tuple[tuple[tuple[int, ...], Prior], ...]
    matrix: Array

    def __post_init__(self) -> None:
        for where, prior in self.terms:
            typical_value(prior, len(where))

    def __call__(self, theta: Array) -> Evaluation:
        nothing = np.zeros(len(self.matrix))
        return _prior_function(self.terms)(theta, self.matrix, nothing, nothing)


def log_likelihood(problem: Problem, theta: Array) -> Evaluation:
    layout = problem.layout
    function = likelihood_function(layout.shape.kernel, tuple(layout.slices))
    masks = np.zeros((len(layout.slices), layout.size))
    for mask, where in zip(masks, layout.slices.values(), strict=True):
        mask[where] = 1

    def of_cases(cases: slice) -> Evaluation:
        piece = problem.take(cases)
        offsets = np.array([piece.offsets.get(block, np.zeros(piece.cases)) for block in layout.slices])
        weights = np.ones(piece.cases) if piece.weights is None else piece.weights[0]
        return function(theta, piece.columns, masks, offsets, piece.u[0], weights, layout.shape.q)

    return Evaluation.total(map(of_cases, chunks(problem.cases, max(_CELLS // theta.size, 200))))


def log_posterior(problem: Problem, theta: Array, members: Array) -> Evaluation:
    """The objective of a problem that has one member."""
    terms = [log_likelihood(problem, theta)]
    if (penalty := problem.penalty) is not None:
        terms.append(_prior_function(())(theta, penalty.matrix, penalty.mean[0], penalty.precision[0]))
        if penalty.other is not None:
            terms.append(penalty.other(theta))
    return Evaluation.total(terms)
