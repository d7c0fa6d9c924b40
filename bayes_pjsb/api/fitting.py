"""From a model to a `Fit`, by either route."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.objective import posterior_problem
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice
from bayes_pjsb.data.clusters import read_clusters
from bayes_pjsb.errors import ConvergenceWarning, DataError, DataWarning, SpecError, warn
from bayes_pjsb.estimation.covariance import COVARIANCES, estimates
from bayes_pjsb.estimation.default_priors import default_penalty
from bayes_pjsb.estimation.failure import explain
from bayes_pjsb.estimation.likelihood import log_likelihood
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.prediction import total_log_jacobian

if TYPE_CHECKING:
    from bayes_pjsb.api.model import Model
    from bayes_pjsb.bayes.graph import Regression


@contextmanager
def data_already_seen() -> Iterator[None]:
    """Without the warnings that the user had when the model was first built."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


def estimate(model: "Model", method: str, warm: Array | None = None) -> Fit:
    """A fit with the observed information, and no warning. `warm` is a nearby θ."""
    design = model.design
    if design.grouped:
        raise SpecError(
            "This model has group effects, and their joint mode is no estimate of a variance. Use sample(), "
            'or leave the group terms out and pass cov="cluster" with groups=.'
        )
    problem = model.problem if method == "ml" else posterior_problem(model)
    if problem.penalty is None and problem.cases < model.layout.size:
        raise DataError(
            f"The model has {model.layout.size} parameters, but the data have only {problem.cases} rows. "
            "Use fewer terms or more rows."
        )
    if method == "find_map" or (problem.penalty is not None and problem.penalty.other is not None):
        from bayes_pjsb.bayes.mode import find_mode

        optimum, llf = find_mode(design, problem, model.resolved_priors)
    else:
        optimum = maximise(problem, None if warm is None else problem.factor @ warm)
        llf = float((optimum.value if problem.penalty is None else log_likelihood(problem, optimum.theta))[0])
    theta, roots = estimates(problem, optimum)
    failure = "" if optimum.converged[0] else explain(design, problem, optimum.theta[0], optimum.exhausted[0])
    llf += total_log_jacobian(model.layout.shape, design)
    return Fit(model, method, theta[0], roots[0], llf, failure, int(optimum.maxima[0]))


def clusters_for(model: "Model", cov: str, groups: Any) -> Array | None:
    """Each row's cluster, if the covariance needs one."""
    if (check_choice("cov", cov, COVARIANCES) == "cluster") != (groups is not None):
        raise SpecError(
            'cov="cluster" and groups= go together. Pass both, with the column of clusters as groups.'
        )
    return None if groups is None else read_clusters(groups, model.data, model.design)


def fit(model: "Model", method: str, cov: str, groups: Any) -> Fit:
    clusters = clusters_for(model, cov, groups)
    result = estimate(model, method)
    if cov != "observed":
        result = replace(result, cov=cov, clusters=clusters)
    for message in result.warnings:
        warn(message, ConvergenceWarning)
    return result


def regression(model: "Model") -> "Regression":
    """The model for PyMC, with the mode and curvature of its coefficients to whiten them by."""
    from bayes_pjsb.bayes.graph import Regression
    from bayes_pjsb.bayes.priors import within_support

    priors, problem = model.resolved_priors, posterior_problem(model)
    optimum = maximise(problem)
    if not optimum.converged[0]:
        optimum = maximise(replace(problem, penalty=default_penalty(problem, model.design)))
    theta, roots = estimates(problem, optimum)
    root = roots[0] if optimum.converged[0] else problem.basis / np.sqrt(problem.total)
    return Regression(model.design, model.layout, priors, within_support(priors.terms, theta[0]), root)
