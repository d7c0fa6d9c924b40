"""How far the estimate moves when a case is left out."""

from dataclasses import replace

import numpy as np

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.errors import SpecError
from bayes_pjsb.estimation.likelihood import BLOCK, blocks_of, case_terms, evaluate, expand
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.problem import Problem

MOST_REFITS = 20_000


def exact_deletion(problem: Problem, theta: Array, root: Array) -> dict[str, Array]:
    """By refitting without one copy of each case. NaN where that leaves no estimate."""
    n = problem.cases
    if n > MOST_REFITS:
        raise SpecError(
            f'Exact case deletion refits {n:,} times, and its limit is {MOST_REFITS:,}. Pass method="one-step".'
        )
    point, root = problem.factor @ theta, problem.factor @ root
    peak = evaluate(problem, point[None], np.zeros(1, dtype=int)).value
    cook, displacement = np.empty((2, n))
    for cases in chunks(n, 2 * BLOCK // n):
        left_out = np.eye(cases.stop - cases.start, n, cases.start)
        weights = np.maximum((1.0 if problem.weights is None else problem.weights) - left_out, 0)
        optimum = maximise(replace(problem, weights=weights), point)
        moved = np.where(optimum.converged[:, None], optimum.theta, np.nan)
        cook[cases] = np.sum(((moved - point) @ np.linalg.inv(root).T) ** 2, axis=1)
        displacement[cases] = 2 * (peak - evaluate(problem, moved, np.zeros(len(moved), dtype=int)).value)
    return {"cook": cook, "displacement": displacement}


def one_step_deletion(problem: Problem, theta: Array, root: Array) -> dict[str, Array]:
    """By one Newton step of each refit. To that order the two measures agree."""
    point, root = problem.factor @ theta, problem.factor @ root
    slices, cook = problem.layout.slices, np.empty(problem.cases)
    for cases, block in blocks_of(problem, len(root)):
        terms = case_terms(block.law(point[None]), block.u)
        if block.weights is not None:
            terms = terms.times(np.minimum(block.weights, 1))
        # In these coordinates the full information is the identity.
        rows = {name: block.columns[where].T @ root[where] for name, where in slices.items()}
        information = np.tile(np.eye(len(root)), (block.cases, 1, 1))
        for (a, b), bend in terms.second.items():
            outer = (bend.T * rows[a])[:, :, None] * rows[b][:, None, :]
            information += outer if a == b else outer + outer.mT
        score = expand(block, terms.first).T @ root
        step = np.linalg.solve(information + 1e-12 * np.eye(len(root)), score[:, :, None])[:, :, 0]
        cook[cases] = np.where(np.sum(step * score, axis=1) >= 0, np.sum(step**2, axis=1), np.nan)
    return {"cook": cook, "displacement": cook}


DELETIONS = {"exact": exact_deletion, "one-step": one_step_deletion}
