"""Checks of the model or the fit that a study is given."""

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.model import Model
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
