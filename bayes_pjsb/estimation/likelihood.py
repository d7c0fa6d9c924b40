"""The log-likelihood on the link scale, summed over the cases, with its score and observed information."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.problem import Evaluation, Problem, Whitened, of_replicates
from bayes_pjsb.family.derivatives import Derivatives


def accumulate(problem: Problem, found: Derivatives) -> Evaluation:
    """The sums over the cases, by the coefficients: X′ dl/dη and −X′ diag(d²l/dη²) X."""
    points, size, predictors = len(found.value), problem.layout.size, problem.predictors
    score, information = np.zeros((points, size)), np.zeros((points, size, size))
    for name, slope in found.first.items():
        score[:, predictors[name].where] = predictors[name].score(slope)
    for names, second in found.second.items():
        a, b = (predictors[name] for name in names)
        product = -a.gram(b, second)
        information[:, a.where, b.where], information[:, b.where, a.where] = product, product.mT
    return Evaluation(found.value.sum(axis=1), score, information)


@np.errstate(all="ignore")
def evaluate(problem: Problem, theta: Array, replicates: Array) -> Evaluation:
    """The log-likelihood at each row of `theta`, for the replicate of the batch that `replicates` gives it."""

    def of_chunk(chunk: Problem) -> Evaluation:
        response = chunk.response.map(lambda values: of_replicates(values, replicates))
        weights = None if chunk.weights is None else of_replicates(chunk.weights, replicates)
        return accumulate(
            chunk, chunk.observation.derivatives(chunk.distribution(theta), response).times(weights)
        )

    return Evaluation.total(of_chunk(chunk) for _, chunk in problem.in_chunks(len(theta)))


@np.errstate(all="ignore")
def case_scores(problem: Problem, theta: Whitened) -> Array:
    """The score of one copy of each case: parameters by cases."""
    scores = np.empty((problem.layout.size, problem.cases))
    for cases, chunk in problem.in_chunks():
        scores[:, cases] = chunk.by_coefficients(chunk.derivatives(theta[None]).first)
    return scores
