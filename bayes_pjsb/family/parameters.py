"""The distribution's parameters. Each has a linear predictor, and all that is particular to it stands here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.family.ops import Tensor

# The two limits: their values on the unit scale, and their places in `bounds`.
LOWER = 0
UPPER = 1


class DefaultPrior(NamedTuple):
    """The intercept's mean and SD, the SD of a standardised slope, and the scale of a group's or smooth's SD."""

    centre: Tensor
    intercept_sd: Tensor
    slope_sd: Tensor
    effect_sd: Tensor


class Guess(NamedTuple):
    """Starting values for a fit, from a rough description of the data."""

    quantile: Array
    log_delta: Array
    log_alpha: Array
    log_odds: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter of the distribution, on the scale of its linear predictor.

    Attributes
    ----------
    name, symbol
        What its coefficients are called in a table, and in a plot.
    heading
        What stands above them in a table for a paper.
    part
        The part of the formula that has its terms. Two parameters may share one.
    prior
        From the sample q-quantile m and the SD s of the response on the link scale, its default prior.
    start
        Its predictor's rough value.
    limits
        Beyond these, the distribution no longer differs from its limit in any sample.
    in_link_units
        Whether it moves with the response. The others are on a log or logit scale.
    mass
        The limit whose point mass has it as its log odds, if any.
    """

    name: str
    symbol: str
    heading: str
    part: str
    prior: Callable[[Array, Array], DefaultPrior]
    start: Callable[[Guess], Array]
    limits: tuple[float, float] = (-np.inf, np.inf)
    in_link_units: bool = False
    mass: int | None = None

    def __reduce__(self) -> tuple[Callable[[str], "Parameter"], tuple[str]]:
        # Another process has the same record, which its functions need not be sent to.
        return parameter_named, (self.name,)


def _point_mass(name: str, limit: int, side: str) -> Parameter:
    return Parameter(
        name,
        name,
        f"At the {side} limit (log odds)",
        "boundary",
        prior=lambda m, s: DefaultPrior(0.0, 2.5, 2.5, 1.5),
        start=lambda guess: guess.log_odds[limit],
        limits=(-200.0, 200.0),
        mass=limit,
    )


BETA = Parameter(
    "beta",
    "β",
    "Quantile (β)",
    "quantile",
    prior=lambda m, s: DefaultPrior(m, 2.5 * s, 2.5 * s, s),
    start=lambda guess: guess.quantile,
    in_link_units=True,
)
NU = Parameter(
    "nu",
    "ν",
    "Dispersion (ν)",
    "dispersion",
    prior=lambda m, s: DefaultPrior(-np.log(s), 2.5, 1.0, 0.5),
    start=lambda guess: guess.log_delta,
)
LOG_ALPHA_PRIOR_SD = 1.5
LOG_ALPHA = Parameter(
    "log_alpha",
    "log α",
    "Shape (log α)",
    "shape",
    # Data say little about how the shape varies, so its slopes are shrunk firmly.
    prior=lambda m, s: DefaultPrior(0.0, LOG_ALPHA_PRIOR_SD, 0.25, 0.25),
    start=lambda guess: guess.log_alpha,
    limits=(-12.0, 25.0),
)
ZERO = _point_mass("zero", LOWER, "lower")
ONE = _point_mass("one", UPPER, "upper")

# Each family's parameters, to which a model adds the point masses that occur in its data.
FAMILIES = {"rpgjsb1": (BETA, NU, LOG_ALPHA), "rpgjsb2": (BETA, NU)}
POINT_MASSES = (ZERO, ONE)


def parameter_named(name: str) -> Parameter:
    return next(each for group in (*FAMILIES.values(), POINT_MASSES) for each in group if each.name == name)
