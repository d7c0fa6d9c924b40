"""Weighted sums of a quantity over cases, and when their intervals must come from draws."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import logit

from bayes_pjsb.arrays import Array, Matrix
from bayes_pjsb.family.parameters import LOWER
from bayes_pjsb.prediction.cases import Cases
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.ensemble import Measured, Quantity
from bayes_pjsb.prediction.mixture import Mixture
from bayes_pjsb.prediction.uncertainty import Method

_FEW_ROWS = 1000
# A quantile is at the edge of a point mass within this many SEs, and this share of such cases is a crowd.
_EDGE, _CROWD = 3.0, 0.25


def combine(*terms: tuple[float, Measured]) -> Measured:
    """A linear combination of measured answers."""
    factors = [factor for factor, _ in terms]
    parts: list[tuple[Matrix, ...]] = list(zip(*(measured for _, measured in terms), strict=True))
    return tuple(sum(factor * array for factor, array in zip(factors, part, strict=True)) for part in parts)


def weighted_sums(method: Method, quantity: Quantity, cases: Cases, weights: Array) -> Measured:
    """The quantity summed over the cases with each row of `weights`."""
    total: Measured = ()
    for run in method.runs(cases):
        found = method.measure(quantity, cases.take(run), weights[:, run])
        total = combine((1, total), (1, found)) if total else found
    return total


def is_curved(asked: Mapping[float, Quantity], twice: bool) -> bool:
    """Whether a difference is far from linear in θ: that of quantiles, with point masses or taken `twice`."""
    return any(each.corners or (twice and not np.isnan(q)) for q, each in asked.items())


def _crowds_an_edge(method: DeltaMethod, q: float, cases: Cases, weights: Array) -> bool:
    def at_an_edge(mixture: Mixture) -> Array:
        gaps = [
            (logit(mixture.mass(each.mass)) - logit(q if each.mass == LOWER else 1 - q))
            / method.typical_errors[each.name]
            for each in mixture.family.parameters
            if each.mass is not None
        ]
        return np.asarray((np.abs(gaps) < _EDGE).any(axis=0))

    shares = weights / weights.sum(axis=1, keepdims=True)
    return bool((weighted_sums(method.centre, Quantity(at_an_edge), cases, shares)[0] > _CROWD).any())


def needs_draws(
    method: Method, asked: Mapping[float, Quantity], twice: bool, sides: Sequence[Cases], weights: Array
) -> bool:
    """Whether the delta method should give way, for an average difference between the sides.

    Over many cases it is far quicker, and their corners even out, unless many turn at once: a trial's arm with
    a quarter of its scores at the top has all of its 0.75 quantiles at the edge of that mass.
    """
    if not (isinstance(method, DeltaMethod) and is_curved(asked, twice)):
        return False
    if weights.shape[1] <= _FEW_ROWS and not any(cases.unknown for cases in sides):
        return True
    return any(
        _crowds_an_edge(method, q, cases, weights) for q in asked if asked[q].corners for cases in sides
    )
