"""The posterior mode by `pm.find_MAP`, finished with Newton steps on PyTensor's Hessian."""

import warnings
from functools import partial

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes import compat
from bayes_pjsb.bayes.derivatives import log_posterior
from bayes_pjsb.bayes.graph import Regression
from bayes_pjsb.bayes.priors import within_support
from bayes_pjsb.bayes.tensor_ops import interpreted
from bayes_pjsb.bayes.working import working_model
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.search.optimum import Optimum, best_of, cold_starts, search
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.priors.priors import Priors


def _whitener(information: Array) -> Array:
    """A root of the inverse, for a matrix that need not be positive definite."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-100)
    values, vectors = np.linalg.eigh(np.nan_to_num(information * np.outer(scale, scale)))
    return np.asarray(scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.01)))


def find_mode(spec: Specification, problem: Problem, priors: Priors) -> Optimum:
    """The posterior mode in whitened coordinates. `priors` are those of the problem's penalty."""
    objective = partial(log_posterior, problem)
    rough = within_support(priors.terms, cold_starts(problem)[0] @ problem.basis.T)
    points = rough @ problem.factor.T
    found = objective(points, np.zeros(len(points), dtype=int))
    best = int(np.nan_to_num(found.value, nan=-np.inf).argmax())
    if np.isfinite(found.value[best]):
        root = problem.basis @ _whitener(found.information[best])
        # The line search may try points far in a tail.
        with (
            interpreted(),
            np.errstate(over="ignore", divide="ignore", invalid="ignore"),
            warnings.catch_warnings(),
        ):
            # Convergence is judged after the Newton steps.
            warnings.filterwarnings("ignore", "The optimizer did not converge")
            model = working_model(Regression(spec, priors, rough[best], root), jacobian=False)
            # Newton's method needs only a good start, and its steps stay short where there is no maximum.
            points[best] = problem.factor @ compat.find_mode(model, "theta", iterations=20)
    return best_of(search(problem, points[None], objective), 1)
