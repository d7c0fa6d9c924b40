"""The observed variable of a regression: an RPGJSB law, rescaled to its bounds and with any point masses."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_pjsb.bayes.distributions import DISTRIBUTIONS
from bayes_pjsb.bayes.tensor_ops import PYTENSOR, double
from bayes_pjsb.family.density import Shape
from bayes_pjsb.family.mixture import LIMITS, log_interior, log_probability
from bayes_pjsb.family.ops import Tensor


def _arguments(shape: Shape, predictors: dict[str, Tensor]) -> dict[str, Any]:
    arguments = {"eta": predictors["beta"], "delta": pt.exp(predictors["nu"])}
    if shape.free_alpha:
        arguments["alpha"] = pt.exp(predictors["log_alpha"])
    return {**arguments, "q": shape.q, "kernel": shape.kernel, "link": shape.link}


def observe(
    shape: Shape, bounds: tuple[float, float], predictors: dict[str, Tensor], y: Tensor, /, **options: Any
) -> Tensor:
    """Add the variable "y" to the current model, given each block's linear predictor."""
    family = DISTRIBUTIONS[shape.family]
    ends = {
        mass: limit for mass, limit in zip(LIMITS, map(double, bounds), strict=True) if mass in predictors
    }
    if bounds == (0, 1) and not ends:
        return family("y", **_arguments(shape, predictors), observed=y, **options)
    low, width = double(bounds[0]), double(bounds[1] - bounds[0])
    blocks = list(predictors)

    def logp(value: Tensor, *inputs: Tensor) -> Tensor:
        given = dict(zip(blocks, inputs, strict=True))
        inner = pm.logp(family.dist(**_arguments(shape, given)), (value - low) / width) - pt.log(width)
        at = {mass: pt.eq(value, end) for mass, end in ends.items()}
        return log_probability(PYTENSOR, inner, {mass: given[mass] for mass in ends}, at)

    def draw(*inputs: Tensor) -> Tensor:
        given, size = dict(zip(blocks, inputs, strict=False)), inputs[-1]
        value = low + width * family.dist(**_arguments(shape, given), size=size)
        value = pt.clip(value, np.nextafter(*bounds), np.nextafter(*bounds[::-1]))
        if ends:
            baseline = log_interior(PYTENSOR, [given[mass] for mass in ends])
            chance = pm.Uniform.dist(size=value.shape)
            for mass, end in ends.items():
                share = pt.exp(given[mass] + baseline)
                value, chance = pt.switch((chance >= 0) & (chance < share), end, value), chance - share
        return value

    return pm.CustomDist(
        "y",
        *predictors.values(),
        dist=draw,
        logp=logp,
        observed=y,
        class_name=shape.family.upper(),
        **options,
    )
