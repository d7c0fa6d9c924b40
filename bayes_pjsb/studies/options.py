"""Checks of the arguments that several studies take."""

from collections.abc import Collection, Iterable
from typing import Any

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.model import Model
from bayes_pjsb.errors import SpecError, check_choice


def check_model(purpose: str, model: object) -> Model:
    if not isinstance(model, Model):
        remedy = "Pass its .model" if hasattr(model, "model") else "Build one with Model(formula, data)"
        raise SpecError(f"{purpose} needs a Model, not a {type(model).__name__}. {remedy}.")
    return model


def check_fit(purpose: str, fit: object) -> Fit:
    """The fit, if it is one and it converged."""
    if not isinstance(fit, Fit):
        raise SpecError(f"{purpose} needs a Fit, not a {type(fit).__name__}. Pass the result of model.fit().")
    fit.require_maximum(purpose)
    return fit


def one_or_several(option: str, values: Any) -> list[Any]:
    """The values as a list, without repeats."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    listed = list(values) if several else [values]
    if not listed:
        raise SpecError(f"No {option} is given. Pass at least one, or leave the option out.")
    return [value for position, value in enumerate(listed) if value not in listed[:position]]


def check_choices(option: str, values: Any, choices: Collection[str]) -> list[str]:
    """One of the choices or several, as a list. None stands for all."""
    chosen = one_or_several(option, choices if values is None else values)
    return [check_choice(option, value, choices) for value in chosen]
