"""What studies share: checks of their model or fit, and fits that start from a neighbour's estimate."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.model import Model, fit_quietly
from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import SpecError


def check_model(purpose: str, model: object) -> Model:
    if not isinstance(model, Model):
        remedy = "Pass its .model" if hasattr(model, "model") else "Build one with Model(formula, data)"
        raise SpecError(f"{purpose} needs a Model, not a {type(model).__name__}. {remedy}.")
    return model


def check_fit(purpose: str, fit: object) -> Fit:
    """The fit, if it is one and it converged."""
    if not isinstance(fit, Fit):
        raise SpecError(f"{purpose} needs a Fit, not a {type(fit).__name__}. Pass the result of model.fit().")
    fit.state.require_maximum(purpose)
    return fit


def warm_start(fit: Fit) -> Array | None:
    """θ to start a nearby fit from. A family with several maxima needs all its own starts instead."""
    family = fit.state.spec.family
    return fit.state.estimate.theta if fit.converged and family.log_concave and not family.steep else None


def fits_along(
    model: Model, levels: Iterable[float], method: str, cov: str = "observed", clusters: Array | None = None
) -> Iterator[Fit]:
    """The model's fit at each level in turn."""
    warm = None
    for q in levels:
        at_level = model.replace(q=q)
        fit = fit_quietly(at_level, method, cov, clusters, None if at_level.spec.family.steep else warm)
        # The θ of a fit whose smooths grew is too long for the next level's start.
        warm = warm_start(fit) if fit.model is at_level else None
        yield fit


def criteria(fit: Fit) -> dict[str, float]:
    """The log-likelihood, AIC and BIC; all NaN for a fit that did not converge."""
    return {"llf": fit.llf if fit.converged else np.nan, "aic": fit.aic, "bic": fit.bic}
