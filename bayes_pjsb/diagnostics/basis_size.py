"""Whether a smooth's basis is large enough, and growing it until it is."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.dependence import Dependence
from bayes_pjsb.design.layout import SmoothBlock
from bayes_pjsb.design.splines import Basis
from bayes_pjsb.diagnostics.autocorrelation import Autocorrelation, autocorrelation
from bayes_pjsb.errors import in_python, option
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.mixed.modes import find_modes
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.family.parameters import BETA
from bayes_pjsb.formula.limits import COLUMNS, SMOOTH_BASIS
from bayes_pjsb.formula.smooths import Role

_LARGEST = SMOOTH_BASIS[1]
# A smooth that uses this share of its basis's degrees of freedom is limited more by the basis than by its penalty.
_SATURATED = 0.75
# The p-values of a pattern at which a basis is doubled: at first, and after a doubling that gained nothing.
_SUSPECT = 1e-3
_PLAIN = 1e-6
# A larger basis is kept only if it lowers AIC by more than twice this.
_LEAST_GAIN = 0.5
# A surface grows to at most so many columns, and only while all the smooths have at most so many cells.
_LARGEST_SURFACE = 400
_MOST_CELLS = 20_000_000
# The cases that a surface needs for each column. A case says far more about its quantile than about anything else.
_CASES_FOR_QUANTILE = 5
_CASES_FOR_OTHERS = 20
# One that is saturated may have this many times the columns.
_ROOM_IF_SATURATED = 2
# A surface is not fitted again for fewer than this many times its columns.
_LEAST_GROWTH = 1.5
# Rows at one value of a variable are correlated if their sums vary this many times as much as independent ones'.
_TIES_ALIKE = 2.0


class _Pattern(NamedTuple):
    """A test for a pattern in a smooth's residuals. `excess` is χ² beyond its degrees of freedom, per case."""

    pvalue: float
    excess: float


class _Check(NamedTuple):
    """The tests of a smooth along one variable, or over both of a surface's, in wide and in narrow bands.

    `along` has the positions of the variables that would grow. If `saturated`, the basis limits the smooth more than
    the penalty does. `serial` is the correlation along the variable, if there is any that no basis would remove.
    """

    block: SmoothBlock
    along: tuple[int, ...]
    wide: _Pattern
    narrow: _Pattern
    saturated: bool
    serial: Autocorrelation | None


# The last round of growth and the warnings ask for the checks of the same estimate.
_CHECKED: WeakKeyDictionary[Estimate, tuple[Array | None, list[_Check]]] = WeakKeyDictionary()


def _scores(spec: Specification, estimate: Estimate) -> dict[str, tuple[Array, Array]]:
    """The derivative of one copy of each case's log-likelihood by each predictor, and the least variance that it has.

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
    scores = {}
    for parameter in {block.parameter for block in spec.layout.smooths}:
        name = parameter.name
        discrete = ~spec.design.response.exact | (parameter.mass is not None)
        scores[name] = found.first[name][0] / copies, -np.ravel(found.second[name, name]) * discrete / copies
    return scores


def _units(spec: Specification, x: Array, clusters: Array | None) -> Array:
    """A code for the cases that are not independent: a cluster, or the copies of an exact value. The others have −1."""
    if clusters is not None:
        return clusters
    response = spec.design.response
    codes = response.lower
    for values in x.T:
        codes = pd.factorize(values + 1j * codes)[0]
    return np.asarray(np.where(response.exact, codes, -1))


def _bands(x: Array, weights: Array, count: int) -> Array:
    """Each case's band, of `count` that hold equal numbers of cases."""
    order = np.argsort(x)
    below = np.cumsum(weights[order])
    edges = x[order[below.searchsorted(below[-1] * np.arange(1, count) / count)]]
    return np.asarray(edges.searchsorted(x))


def _cells(x: Array, weights: Array, counts: list[int]) -> Array:
    """Each case's cell: bands of the first variable, each cut into bands of the second."""
    bands = _bands(x[:, 0], weights, counts[0])
    cells = bands * counts[1]
    for band in np.unique(bands):
        own = bands == band
        cells[own] += _bands(x[own, 1], weights[own], counts[1])
    return cells


def _pattern(
    band: Array, scores: Array, least: Array, units: Array, weights: Array, edf: float, inflation: float
) -> _Pattern:
    """A score test of lack of fit: if the curve is right, the scores in each band of the variable sum to about 0.

    Serial correlation multiplies the variance of such a sum by `inflation`.
    """
    sums = np.bincount(band, weights * scores)
    # The cases of one unit add up before they are squared.
    cell = pd.factorize(units * (band.max() + 1) + band)[0]
    together = np.where(units < 0, scores, np.bincount(cell, weights * scores)[cell])
    variances = np.maximum(np.bincount(band, weights * scores * together), np.bincount(band, weights * least))
    if inflation > 1:
        variances = np.maximum(variances, inflation * np.bincount(band, weights * scores**2))
    filled = variances > 0
    # Under a skewed fit most scores are small and alike, and a band of a few cases may have none of the large ones.
    variances = np.maximum(variances, np.average(scores**2, weights=weights))
    df = filled.sum() - 2 - edf
    if df < 1:
        return _Pattern(1.0, 0.0)
    statistic = np.sum(sums[filled] ** 2 / variances[filled])
    return _Pattern(chdtrc(df, statistic), (statistic - df) / weights.sum())


def _rough_directions(
    block: SmoothBlock, estimate: Estimate, bendable: list[int]
) -> tuple[tuple[int, ...], bool]:
    """The variables in which a surface's product of curves is rough, and whether the penalty leaves it so.

    The product's columns form a table, with each variable's curves in order from the smoothest.
    """
    shape = [margin.size for margin in block.term.basis.margins]
    squares = estimate.theta[block.where].reshape(shape) ** 2
    roughness = {j: squares.sum(axis=1 - j)[shape[j] // 2 :].sum() for j in bendable}
    along = tuple(j for j in bendable if 3 * roughness[j] >= max(roughness.values()))
    edf = estimate.basis_edf[block.where].reshape(shape)
    return along, any(edf.take(-1, axis=j).max() > _SATURATED for j in along)


def _correlation(x: Array, scores: Array, weights: Array, k: int) -> Autocorrelation | None:
    """The correlation along x, if neighbours or the different rows at one value are plainly alike."""
    found = autocorrelation(x, scores, weights, k)
    if found.estimate:
        return found
    # Copies of one case are alike by definition.
    copies = pd.factorize(x + 1j * scores)[0]
    expected = np.sum(np.bincount(copies, weights * scores) ** 2) / np.sum(weights * scores**2)
    has_ties = copies.max() + 1 > len(pd.unique(x))
    return found if has_ties and found.inflation > _TIES_ALIKE * expected else None


def _check_smooth(
    spec: Specification,
    estimate: Estimate,
    blocks: list[SmoothBlock],
    scores: tuple[Array, Array],
    clusters: Array | None,
) -> Iterator[_Check]:
    """A check along each variable that could bend more, and for a surface one over both."""
    term = blocks[0].term
    margins = term.basis.margins
    rows = np.flatnonzero(term.multiplier)
    x = np.column_stack([margin.axis.wrapped(each) for margin, each in zip(margins, term.x.T, strict=True)])
    own = (scores[0] * term.multiplier)[rows]
    weights = spec.design.counts[rows]
    least = (scores[1] * term.multiplier**2)[rows]
    test = partial(_pattern, scores=own, least=least, units=_units(spec, x, clusters)[rows], weights=weights)
    x = x[rows]
    edf = estimate.basis_edf
    inflation = 1.0
    bendable = [j for j, margin in enumerate(margins) if len(pd.unique(x[:, j])) > margin.k]
    for j in bendable:
        serial = _correlation(x[:, j], own, weights, margins[j].k)
        allowed = 1.0 if serial is None else serial.inflation
        inflation = max(inflation, allowed)
        alone = tuple(Role.CURVED if i == j else Role.ABSENT for i in range(len(margins)))
        for block in blocks:
            if block.term.piece == alone and block.term.names:
                narrow = _bands(x[:, j], weights, 4 * margins[j].k)
                used = edf[block.where]
                wide, fine = (
                    test(bands, edf=used.sum(), inflation=allowed) for bands in (narrow // 2, narrow)
                )
                saturated = bool(used.mean() > _SATURATED and wide.pvalue < 0.2)
                yield _Check(block, (j,), wide, fine, saturated and serial is None, serial)
    if term.written.is_surface and bendable and blocks[-1].term.names:
        total = sum(edf[block.where].sum() for block in blocks)
        sides = ([factor * margin.k // 2 for margin in margins] for factor in (3, 6))
        wide, fine = (test(_cells(x, weights, counts), edf=total, inflation=inflation) for counts in sides)
        along, saturated = _rough_directions(blocks[-1], estimate, bendable)
        yield _Check(blocks[-1], along, wide, fine, saturated and inflation == 1, None)


def _supported_columns(spec: Specification, block: SmoothBlock) -> int:
    """The most columns for which a surface has enough cases."""
    cases = spec.design.counts[block.term.multiplier != 0].sum()
    return int(cases // (_CASES_FOR_QUANTILE if block.parameter is BETA else _CASES_FOR_OTHERS))


def _is_checked(spec: Specification, block: SmoothBlock) -> bool:
    """Whether a pattern could be put down to the basis, and not to a given λ or to a spread that is kept stiff."""
    term = block.term
    if term.written.is_surface and block.parameter is not BETA and _supported_columns(spec, block) < term.k:
        return False
    return term.smoothness is None


def _checks(spec: Specification, estimate: Estimate, clusters: Array | None) -> list[_Check]:
    """The checks of every smooth whose smoothness is estimated."""
    if estimate in _CHECKED and _CHECKED[estimate][0] is clusters:
        return _CHECKED[estimate][1]
    smooths = [blocks for blocks in spec.layout.whole_smooths.values() if _is_checked(spec, blocks[0])]
    if estimate.failure or not smooths:
        return []
    scores = _scores(spec, estimate)
    checks: list[_Check] = []
    for blocks in smooths:
        checks.extend(_check_smooth(spec, estimate, blocks, scores[blocks[0].parameter.name], clusters))
    _CHECKED[estimate] = clusters, checks
    return checks


def _larger_sizes(spec: Specification, suspect: list[_Check], columns: int) -> list[int]:
    """The k of each variable, doubled where a pattern is suspected and the formula leaves k open, if there is room."""
    block = suspect[0].block
    term = block.term
    # A pattern along one variable shows over the whole surface too, and needs only that variable to grow.
    narrowest = min(len(check.along) for check in suspect)
    along = {j for check in suspect if len(check.along) == narrowest for j in check.along}
    sizes = [margin.k for margin in term.basis.margins]
    growing = [j for j in along if term.written.variables[j].k is None]
    room = COLUMNS - columns + term.k
    if term.written.is_surface:
        in_memory = _MOST_CELLS // len(term.x) - columns + term.k
        supported = _supported_columns(spec, block)
        if any(check.saturated and check.block.term.piece == (Role.CURVED,) * 2 for check in suspect):
            supported *= _ROOM_IF_SATURATED
        room = min(room, _LARGEST_SURFACE, in_memory, supported)
        if room < _LEAST_GROWTH * term.k:
            return sizes
    # Each step doubles the number of columns, so two variables share it.
    factor = min(2.0, room / term.k) ** (1 / max(len(growing), 1))
    for j in growing:
        sizes[j] = max(min(int(factor * sizes[j]), _LARGEST), sizes[j])
    return sizes


def _doubled(
    spec: Specification, estimate: Estimate, clusters: Array | None, level: float
) -> dict[str, dict[str, Basis]]:
    """A basis of twice the size for each smooth that may need one."""
    suspects: dict[str, list[_Check]] = {}
    for check in _checks(spec, estimate, clusters):
        # A surface's variables share its penalty, so one that needs no more knots can still look saturated.
        saturated = check.saturated and not (check.block.term.written.is_surface and level < _SUSPECT)
        # AIC takes rows as independent, so it would keep any basis that follows correlated noise.
        needed = level if check.serial is None else _PLAIN
        if saturated or min(check.wide.pvalue, check.narrow.pvalue) < needed:
            suspects.setdefault(check.block.name, []).append(check)
    bases: dict[str, dict[str, Basis]] = {}
    columns = sum(blocks[0].term.k for blocks in spec.layout.whole_smooths.values())
    for suspect in suspects.values():
        block = suspect[0].block
        term = block.term
        sizes = _larger_sizes(spec, suspect, columns)
        if prod(sizes) > term.k:
            larger = replace(term, basis=term.rebuilt(sizes, spec.design.counts))
            if larger.k > term.k:
                bases.setdefault(block.parameter.part, {})[term.name] = larger.basis
                columns += larger.k - term.k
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
    bases = _doubled(spec, estimate, clusters, _SUSPECT)
    while bases:
        spec = replace(spec, design=spec.design.with_bases(bases))
        estimate = refit(spec)
        if not estimate.failure and estimate.llf - estimate.edf > best.llf - best.edf + _LEAST_GAIN:
            best_spec = spec
            best = estimate
        bases = _doubled(spec, estimate, clusters, _SUSPECT if best is estimate else _PLAIN)
    return best_spec, best


def _left_pattern(check: _Check) -> str:
    term = check.block.term
    variables = [term.written.variables[j] for j in check.along]
    found = f"{check.block.name} leaves a pattern in {' and '.join(repr(each.name) for each in variables)}"
    given = [each.k for each in variables if each.k is not None and each.k < _LARGEST]
    if given:
        return f"{found}, so its basis of k={min(given)} may be too small. Leave k out, and it grows."
    causes = "model lacks a term, such as a jump or a group effect, or neighbouring rows are correlated."
    if not term.written.is_surface:
        return f"{found} that no basis up to k={_LARGEST} removes. The {causes}"
    sizes = tuple(margin.k for margin in term.basis.margins)
    return (
        f"{found} with k={sizes}, and does not grow further by itself. If the surface has finer detail, give a "
        f"larger k. Otherwise the {causes}"
    )


def _correlated(check: _Check, serial: Autocorrelation) -> str:
    variable = check.block.term.written.variables[check.along[0]]
    name = variable.name
    column = variable.expression.column or ""
    # The place in a cycle is not the time.
    time = option("time", "" if variable.period else column)
    if not serial.estimate:
        return (
            f"The residuals of rows with the same {name!r} are correlated, whatever the basis of {check.block.name}, "
            "so a larger k is no remedy. Standard errors and bands that take rows as independent are too narrow. Add "
            f"a group effect for it, or pass {option('cov', 'cluster')} and {option('groups', column)}."
        )
    look = in_python(" serial_correlation() shows how far it reaches.")
    return (
        f"The residuals are serially correlated along {name!r} (about {serial.estimate:.1f} between neighbours), "
        f"whatever the basis of {check.block.name}, so a larger k is no remedy. Standard errors and bands that take "
        f"rows as independent are too narrow.{look} If the model lacks a term that varies quickly, such as a short "
        f"cycle, add it. Otherwise allow for the correlation with {option('cov', 'serial')} and {time}."
    )


def _is_allowed_for(check: _Check, dependence: Dependence | None) -> bool:
    """Whether the errors allow for a correlation along the variable: as a series, or in clusters of neighbours."""
    if dependence is None or dependence.units is None:
        return False
    if dependence.clusters is None:
        return True
    in_order = dependence.clusters[np.argsort(check.block.term.x[:, check.along[0]])]
    return bool(np.mean(np.diff(in_order) == 0) > 0.5)


def small_bases(spec: Specification, estimate: Estimate, dependence: Dependence | None) -> list[str]:
    """A warning for each variable along which residuals are correlated, and each smooth that leaves a plain pattern."""
    correlated: dict[str, str] = {}
    patterns: dict[str, str] = {}
    clusters = None if dependence is None else dependence.clusters
    for check in _checks(spec, estimate, clusters):
        if check.serial is not None:
            variable = check.block.term.written.variables[check.along[0]]
            if not _is_allowed_for(check, dependence):
                correlated.setdefault(variable.name, _correlated(check, check.serial))
        # In a very large sample a pattern is certain, and matters only if it explains something.
        elif check.narrow.pvalue <= 1e-4 and check.narrow.excess >= 0.002:
            patterns.setdefault(check.block.name, _left_pattern(check))
    return [*correlated.values(), *patterns.values()]
