"""Cook's local influence: how sharply the likelihood displacement bends when one case is perturbed."""

from collections.abc import Callable

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.likelihood import CaseTerms, blocks_of, case_terms, expand
from bayes_pjsb.estimation.problem import Problem

# How the derivative by each block's predictor responds to the perturbation, from a run of cases, its
# terms, θ and the response on the unit interval.
Scheme = Callable[[Problem, CaseTerms, Array, Array], dict[str, Array]]


def _weights(problem: Problem, terms: CaseTerms, theta: Array, y: Array) -> dict[str, Array]:
    return terms.first


def _response(problem: Problem, terms: CaseTerms, theta: Array, y: Array) -> dict[str, Array]:
    # The likelihood depends on Q(y) − η, and y w moves Q by y Q′(y).
    speed = np.where(np.isinf(problem.u), np.nan, np.exp(np.log(y) + problem.layout.shape.log_slope(y)))
    return {block: -speed * bend for (by, block), bend in terms.second.items() if by == "beta"}


def _predictor(problem: Problem, terms: CaseTerms, theta: Array, y: Array) -> dict[str, Array]:
    moved = {block: terms.first[block] for block in ("beta", "nu")}
    linear = {block: problem.linear(theta, block) for block in moved}
    for (a, b), bend in terms.second.items():
        for by, block in dict.fromkeys([(a, b), (b, a)]):
            if by in linear:
                moved[block] = moved.get(block, 0.0) + linear[by] * bend
    return moved


SCHEMES: dict[str, Scheme] = {"weights": _weights, "response": _response, "predictor": _predictor}


def local_influence(problem: Problem, theta: Array, root: Array, y: Array, scheme: str) -> dict[str, Array]:
    """Curvatures, d_max and flags for one copy of each case. `theta` and `root` are in the user's units."""
    point, root = (problem.factor @ theta)[None], problem.factor @ root
    # The curvature for a block keeps the part of S′∇ that lies in the span of the block's rows of S.
    spans = {block: np.linalg.qr(root[problem.layout.slices[block]].T)[0].T for block in ("beta", "nu")}
    table = {name: np.empty(problem.cases) for name in ("theta", *spans)}
    scaled, gram = np.empty(problem.columns.shape), np.zeros(root.shape)
    with np.errstate(all="ignore"):
        for cases, block in blocks_of(problem):
            moved = SCHEMES[scheme](block, case_terms(block.law(point), block.u), point, y[cases])
            scaled[:, cases] = pull = root.T @ expand(block, moved)
            for name, part in {"theta": pull, **{name: span @ pull for name, span in spans.items()}}.items():
                table[name][cases] = 2 * np.einsum("kn,kn->n", part, part)
            pull[:, np.isnan(table["theta"][cases])] = 0
            gram += (pull if block.weights is None else pull * block.weights) @ pull.T
    # The leading eigenvector of the n × n matrix, from that of the k × k one with the same eigenvalues.
    values, vectors = np.linalg.eigh(gram)
    table["d_max"] = np.abs(vectors[:, -1] @ scaled) / np.sqrt(values[-1])
    defined = ~np.isnan(table["theta"])
    count = defined.sum() if problem.weights is None else problem.weights[0] @ defined
    table["flagged"] = table["theta"] > 2 * (2 * np.trace(gram) / count)
    return table
