"""What a plot is given to draw: a model, a fit or a posterior, and which parts of it."""

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.model import Model
from bayes_pjsb.api.posterior import Posterior
from bayes_pjsb.api.result import Result
from bayes_pjsb.errors import SpecError


def check_result(result: object) -> Result:
    """The argument, if it is a fit or a posterior."""
    if isinstance(result, Result):
        return result
    raise SpecError(
        f"This needs a Fit or a Posterior, not a {type(result).__name__}. Pass model.fit() or model.sample()."
    )


def model_of(subject: object) -> Model:
    """A model, or the model of a result."""
    if isinstance(subject, Model | Result):
        return subject if isinstance(subject, Model) else subject.model
    raise SpecError(f"This needs a Model or its result, not a {type(subject).__name__}. Pass pj.Model(…).")


def mode_of(result: object, purpose: str) -> Fit:
    """A fit itself, or the MAP of a posterior."""
    if isinstance(checked := check_result(result), Fit):
        return checked
    assert isinstance(checked, Posterior)
    if checked._spec.design.grouped:
        raise SpecError(
            f"{purpose} needs a mode, and the joint mode of group effects is no estimate. "
            "Read the posterior's own summary() and influence() instead."
        )
    return checked.map


def cautions(result: Result) -> list[str]:
    """A note for a plot of a result that cannot be trusted, since pictures travel without their warnings."""
    if result.converged:
        return []
    if isinstance(result, Fit):
        return ["The fit did not converge: this is where it stopped."]
    return ["The sampler failed its checks; see the summary."]
