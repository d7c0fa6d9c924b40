"""A model's log posterior as the optimiser takes it."""

from dataclasses import replace
from typing import TYPE_CHECKING

from bayes_pjsb.estimation.problem import Problem

if TYPE_CHECKING:
    from bayes_pjsb.api.model import Model


def posterior_problem(model: "Model") -> Problem:
    """The likelihood with the priors. PyMC is loaded only for a prior that is neither normal nor flat."""
    priors, problem = model.resolved_priors, model.problem
    if priors.flat:
        return problem
    penalty = priors.penalty(problem)
    if priors.other_terms:
        from bayes_pjsb.bayes.derivatives import OtherPriors

        penalty = replace(penalty, other=OtherPriors(priors.other_terms, penalty.matrix))
    return replace(problem, penalty=penalty)
