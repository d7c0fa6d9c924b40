"""The log-likelihood on the link scale, summed over the cases, with its score and observed information."""

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.problem import Evaluation, Problem, Whitened, of_replicates
from bayes_pjsb.family.derivatives import Derivatives


def accumulate(problem: Problem, found: Derivatives) -> Evaluation:
    """The log-likelihood, the score X′ dl/dη and the observed information −X′ diag(d²l/dη²) X."""
    points = len(found.value)
    size = problem.layout.size
    predictors = problem.predictors
    score = np.zeros((points, size))
    information = np.zeros((points, size, size))
    for name, slope in found.first.items():
        score[:, predictors[name].where] = predictors[name].score(slope)
    for names, second in found.second.items():
        a, b = (predictors[name] for name in names)
        product = -a.gram(b, second)
        information[:, a.where, b.where] = product
        information[:, b.where, a.where] = product.mT
    return Evaluation(found.value.sum(axis=1), score, information)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def evaluate(problem: Problem, points: Array, replicates: Array) -> Evaluation:
    """The log-likelihood at each row of `points`, for the replicate of the batch that `replicates` gives it."""

    def of_chunk(chunk: Problem) -> Evaluation:
        response = chunk.response.map(lambda values: of_replicates(values, replicates))
        weights = None if chunk.weights is None else of_replicates(chunk.weights, replicates)
        found = chunk.observation.derivatives(chunk.distribution(points), response)
        return accumulate(chunk, found.times(weights))

    return Evaluation.total(of_chunk(chunk) for _, chunk in problem.in_chunks(len(points)))


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def case_scores(problem: Problem, point: Whitened) -> Array:
    """The score of one copy of each case: parameters by cases."""
    scores = np.empty((problem.layout.size, problem.cases))
    for cases, chunk in problem.in_chunks():
        scores[:, cases] = chunk.by_coefficients(chunk.derivatives(point[None]).first)
    return scores
