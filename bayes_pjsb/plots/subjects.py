"""What a plot is given to draw: a model, a fit or a posterior, and which parts of it."""

from collections.abc import Collection

from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.model import Model
from bayes_pjsb.api.result import Result
from bayes_pjsb.checks import check_choice
from bayes_pjsb.design.design import Design
from bayes_pjsb.errors import SpecError
from bayes_pjsb.prediction.cases import EFFECTS


def check_result(result: object) -> Result:
    """The argument, if it is a fit or a posterior."""
    if isinstance(result, Result):
        return result
    raise SpecError(
        f"This needs a Fit or a Posterior, not a {type(result).__name__}. Pass model.fit() or model.sample()."
    )


def model_of(subject: object) -> Model:
    """A model, or the model of a result."""
    if isinstance(subject, Model):
        return subject
    if isinstance(subject, Result):
        return subject.model
    raise SpecError(f"This needs a Model or its result, not a {type(subject).__name__}. Pass pj.Model(…).")


def mode_of(result: object) -> Fit:
    """A fit itself, or the MAP of a posterior."""
    checked = check_result(result)
    return Fit(checked.model, checked.state.mode)


def groupings(design: Design) -> dict[str, tuple[str, ...]]:
    """The name of each grouping that has effects, with its columns."""
    return {":".join(term.by): term.by for part in design.parts.values() for term in part.groups}


def effects_notes(design: Design, effects: str, unseen: Collection[str] = ()) -> list[str]:
    """Notes on how the group effects are treated. The labels in the columns `unseen` are new to the model."""
    effects = check_choice("effects", effects, EFFECTS)
    names = groupings(design)
    if effects == "zero":
        return [f"For a typical {' and '.join(names)}, whose effects are zero."] if names else []
    new = [name for name, by in names.items() if effects == "marginal" or set(by) & set(unseen)]
    known = [name for name in names if name not in new]
    notes = [f"Each {' and '.join(known)} has its own fitted effects."] if known else []
    if new and effects == "drawn":
        notes.append(f"For a new {' and '.join(new)} with drawn effects: intervals span the groups.")
    elif new:
        notes.append(f"For a case in a new {' and '.join(new)}: includes the spread between groups.")
    return notes


def cautions(result: Result) -> list[str]:
    """A note for a plot of a result that cannot be trusted, since pictures travel without their warnings."""
    if result.converged:
        return []
    if isinstance(result, Fit):
        return ["The fit did not converge: this is where it stopped."]
    return ["The sampler failed its checks; see the summary."]
