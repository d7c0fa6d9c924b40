"""Whether a smooth's basis is large enough, and growing it until it is."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.layout import SmoothBlock
from bayes_pjsb.design.splines import Basis
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.mixed.modes import find_modes
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.family.parameters import Parameter
from bayes_pjsb.formula.limits import COLUMNS, SMOOTH_BASIS

_LARGEST = SMOOTH_BASIS[1]
# A smooth that uses this share of its basis's degrees of freedom is limited more by the basis than by its penalty.
_SATURATED = 0.75


class _Pattern(NamedTuple):
    """A test for a pattern along a smooth's variable. `excess` is χ² beyond its degrees of freedom, per case."""

    pvalue: float
    excess: float


def _scores(spec: Specification, estimate: Estimate, parameter: Parameter) -> tuple[Array, Array]:
    """The derivative of one copy of each case's log-likelihood by a predictor, and the least variance that it has.

    Where no case of a band is at a limit, or all are censored, the scores are small and alike, and their squares say
    nothing of their variance. For such discrete outcomes the information does.
    """
    point = spec.problem.whiten(estimate.theta)
    if spec.layout.groups:
        found = find_modes(spec.problem, point).derivatives
        copies = spec.design.counts
    else:
        found = spec.problem.derivatives(point[None])
        copies = np.ones(1)
    name = parameter.name
    discrete = ~spec.design.response.exact | (parameter.mass is not None)
    return found.first[name][0] / copies, -np.ravel(found.second[name, name]) * discrete / copies


def _units(spec: Specification, x: Array, clusters: Array | None) -> Array:
    """A code for the cases that are not independent: a cluster, or the copies of an exact value. The others have −1."""
    if clusters is not None:
        return clusters
    response = spec.design.response
    return np.where(response.exact, pd.factorize(x + 1j * response.lower)[0], -1)


def _pattern(
    block: SmoothBlock,
    estimate: Estimate,
    scores: Array,
    least: Array,
    units: Array,
    counts: Array,
    bands: int,
) -> _Pattern:
    """A score test of lack of fit: if the curve is right, the scores in each band of the variable sum to about 0."""
    rows = np.flatnonzero(block.term.multiplier)
    x = block.term.x[rows]
    weights = counts[rows]
    scores = (scores * block.term.multiplier)[rows]
    levels = np.linspace(0, 1, bands + 1)[1:-1]
    band = np.quantile(x, levels, weights=weights, method="inverted_cdf").searchsorted(x)
    sums = np.bincount(band, weights * scores)
    # The cases of one unit add up before they are squared.
    cell = pd.factorize(units[rows] * bands + band)[0]
    together = np.where(units[rows] < 0, scores, np.bincount(cell, weights * scores)[cell])
    floors = np.bincount(band, weights * (least * block.term.multiplier**2)[rows])
    variances = np.maximum(np.bincount(band, weights * scores * together), floors)
    filled = variances > 0
    df = filled.sum() - 2 - estimate.basis_edf[block.where].sum()
    if df < 1:
        return _Pattern(1.0, 0.0)
    statistic = np.sum(sums[filled] ** 2 / variances[filled])
    return _Pattern(chdtrc(df, statistic), (statistic - df) / weights.sum())


def _patterns(
    spec: Specification, estimate: Estimate, clusters: Array | None
) -> Iterator[tuple[SmoothBlock, _Pattern, _Pattern]]:
    """Each smooth that could bend more, with its tests in wide and in narrow bands."""
    blocks = [block for block in spec.layout.smooths if block.term.smoothness is None and block.term.names]
    if estimate.failure or not blocks:
        return
    scores = {each: _scores(spec, estimate, each) for each in {block.parameter for block in blocks}}
    for block in blocks:
        if len(np.unique(block.term.x[block.term.multiplier != 0])) > block.term.k:
            own = scores[block.parameter]
            units = _units(spec, block.term.x, clusters)
            wide = _pattern(block, estimate, *own, units, spec.design.counts, 2 * block.term.k)
            narrow = _pattern(block, estimate, *own, units, spec.design.counts, 4 * block.term.k)
            yield block, wide, narrow


def _doubled(spec: Specification, estimate: Estimate, clusters: Array | None) -> dict[str, dict[str, Basis]]:
    """A basis of twice the size for each smooth that may need one, and whose k the formula leaves open."""
    bases: dict[str, dict[str, Basis]] = {}
    room = COLUMNS - sum(block.term.k for block in spec.layout.smooths)
    for block, wide, narrow in _patterns(spec, estimate, clusters):
        term = block.term
        saturated = estimate.basis_edf[block.where].mean() > _SATURATED
        suspect = min(wide.pvalue, narrow.pvalue) < 1e-3 or (saturated and wide.pvalue < 0.2)
        if suspect and term.written.k is None and term.k < min(_LARGEST, room):
            larger = term.rebuilt(min(2 * term.k, _LARGEST), spec.design.counts)
            if larger.size > term.basis.size:
                bases.setdefault(block.parameter.part, {})[term.name] = larger
                room -= term.k
    return bases


def grow_bases(
    spec: Specification,
    estimate: Estimate,
    clusters: Array | None,
    refit: Callable[[Specification], Estimate],
) -> tuple[Specification, Estimate]:
    """The best fit by AIC of those that double the suspect bases again and again, starting from this one."""
    best_spec = spec
    best = estimate
    bases = _doubled(spec, estimate, clusters)
    while bases:
        spec = replace(spec, design=spec.design.with_bases(bases))
        estimate = refit(spec)
        if not estimate.failure and estimate.llf - estimate.edf > best.llf - best.edf:
            best_spec = spec
            best = estimate
        bases = _doubled(spec, estimate, clusters)
    return best_spec, best


def small_bases(spec: Specification, estimate: Estimate, clusters: Array | None) -> list[str]:
    """A warning for each smooth that leaves a plain pattern in its variable."""
    messages = []
    for block, _, narrow in _patterns(spec, estimate, clusters):
        # In a very large sample a pattern is certain, and matters only if it explains something.
        if narrow.pvalue > 1e-4 or narrow.excess < 0.002:
            continue
        written = block.term.written
        found = f"{block.name} leaves a pattern in {written.variable_name!r}"
        if written.k is not None and written.k < _LARGEST:
            messages.append(
                f"{found}, so its basis of k={written.k} may be too small. Leave k out, and it grows."
            )
        else:
            messages.append(
                f"{found} that no basis up to k={_LARGEST} removes. The model lacks a term, such as a jump or a "
                "group effect, or neighbouring rows are correlated."
            )
    return messages
