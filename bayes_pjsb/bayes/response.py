"""The observed variable of a regression: rescaled to its bounds, with any point masses, rounding or censoring."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayes_pjsb.arrays import Array
from bayes_pjsb.bayes.distributions import DISTRIBUTIONS
from bayes_pjsb.bayes.tensor_ops import PYTENSOR, double
from bayes_pjsb.design.design import Design
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.family.family import Family
from bayes_pjsb.family.ops import Tensor
from bayes_pjsb.observation.coarsened import Recording
from bayes_pjsb.observation.response import Kind, Observed


def _is_coarse(design: Design) -> bool:
    return design.recording.coarsens or not design.has_rule


def observed_values(design: Design) -> Array:
    """The response that the likelihood sees, on the user's scale."""
    if design.outcome.boundary == "squeeze":
        return design.recording.from_unit(design.response.lower)
    return design.recording.record(design.y)


def response_arrays(spec: Specification, recording: Recording, rows: slice | Array) -> dict[str, Array]:
    """The response's data variables, taken from these rows of the model, with the rule `recording`."""
    design = spec.design
    arrays = {"response": observed_values(design)[rows]}
    if not _is_coarse(design):
        return arrays
    observed = design.response.on_link(spec.family)
    kind = sum((each * mask for each, mask in observed.masks.items()), np.zeros(len(design.y), dtype=int))
    lower, upper = (observed.u if end is None else end for end in (observed.lower, observed.upper))
    known = {
        "kind": kind,
        "middle": observed.u,
        "lower": lower,
        "upper": upper,
        "jacobian": spec.log_jacobian(),
    }
    arrays |= {
        "recorded": arrays["response"],
        **{f"link_{name}": values[rows] for name, values in known.items()},
    }
    # A draw is recorded as the nearest value between these.
    for name, limit in zip(("least", "most"), recording.bounds, strict=True):
        arrays[name] = recording.record(np.full(len(arrays["response"]), limit))
    return arrays


def _arguments(family: Family, predictors: Mapping[str, Tensor]) -> dict[str, Any]:
    found = family.distribution(predictors, PYTENSOR).continuous
    shape = {"alpha": found.alpha} if family.free_alpha else {}
    return {
        "eta": found.eta,
        "delta": found.delta,
        **shape,
        "q": family.q,
        "kernel": family.kernel,
        "link": family.link,
    }


def observe(
    spec: Specification, predictors: dict[str, Tensor], data: Mapping[str, Tensor], /, **options: Any
) -> Tensor:
    """Add the variable "y" to the current model, given each linear predictor and the `response_arrays`."""
    family, design, bounds = spec.family, spec.design, spec.design.bounds
    base, coarse = DISTRIBUTIONS[family.name], _is_coarse(design)
    if bounds == (0, 1) and not (family.masses or coarse):
        return base("y", **_arguments(family, predictors), observed=data["response"], **options)
    low, width = double(bounds[0]), double(bounds[1] - bounds[0])
    ends = {kind: double(bounds[kind == Kind.ONE]) for kind in family.masses}
    known = (
        "recorded",
        "link_kind",
        "link_middle",
        "link_lower",
        "link_upper",
        "link_jacobian",
        "least",
        "most",
    )
    inputs = predictors | {name: data[name] for name in known if coarse}
    kinds = tuple(spec.problem.observed.masks)

    def logp(value: Tensor, *values: Tensor) -> Tensor:
        given = dict(zip(inputs, values, strict=True))
        distribution = family.distribution(given, PYTENSOR, double(family.q))
        if not coarse:
            inner = pm.logp(base.dist(**_arguments(family, given)), (value - low) / width) - pt.log(width)
            return distribution.with_masses(
                inner, Observed(value, {kind: pt.eq(value, end) for kind, end in ends.items()})
            )
        masks = {kind: pt.eq(given["link_kind"], int(kind)) for kind in kinds}
        observed = Observed(given["link_middle"], masks, given["link_lower"], given["link_upper"])
        return check_parameters(
            distribution.log_likelihood(observed) + given["link_jacobian"],
            pt.eq(value, given["recorded"]),
            msg="y is the recorded response; for other rounded or censored data, build another Model",
        )

    def draw(*values: Tensor) -> Tensor:
        given, size = dict(zip(inputs, values, strict=False)), values[-1]
        value = low + width * base.dist(**_arguments(family, given), size=size)
        value = pt.clip(value, np.nextafter(*bounds), np.nextafter(*bounds[::-1]))
        if (step := design.recording.resolution) is not None:
            origin = double(design.recording.origin)
            value = origin + double(step) * pt.round((value - origin) / double(step))
        if coarse:
            value = pt.clip(value, given["least"], given["most"])
        if ends:
            distribution, chance = family.distribution(given, PYTENSOR), pm.Uniform.dist(size=value.shape)
            for kind, end in ends.items():
                share = pt.exp(distribution.log_mass(kind))
                value, chance = pt.switch((chance >= 0) & (chance < share), end, value), chance - share
        return value

    return pm.CustomDist(
        "y",
        *inputs.values(),
        dist=draw,
        logp=logp,
        observed=data["response"],
        class_name=family.name.upper(),
        **options,
    )
