"""A model in words."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_pjsb.errors import count

if TYPE_CHECKING:
    from bayes_pjsb.api.model import Model


def model_facts(model: "Model") -> dict[str, str]:
    design = model.design
    low, high = design.bounds
    cases = f"{model.nobs:,.10g}"
    if design.weights is not None:
        cases += f" in {count(len(design.y), 'weighted row')}"
    if design.dropped:
        cases += f"; {count(design.dropped, 'row')} with a missing value dropped"
    response = f"{design.response}, between {low:g} and {high:g}"
    if design.masses:
        at = (
            f"{limit:g} ({count(int(np.sum(design.y == limit)), 'row')})"
            for limit in (low, high)
            if limit in design.y
        )
        response += f", with a point mass at {' and at '.join(at)}"
    if design.boundary == "squeeze":
        response += ", squeezed inward by (y (n − 1) + ½) / n"
    return {
        "Formula": model.formula,
        "Model": f"{model.family.upper()} for the {model.q:g} quantile, {model.kernel} kernel, {model.link} link",
        "Response": response,
        "Cases": cases,
    }


def reading_notes(model: "Model") -> list[str]:
    """How to read the table of coefficients."""
    notes = [f"beta acts on the {model.link} of the quantile, and nu on log δ: a larger δ means less spread."]
    if model.design.masses:
        notes.append(
            f"beta and nu describe the values between the limits; {' and '.join(model.design.masses)} "
            "gives the log odds of a limit against them."
        )
    return notes
