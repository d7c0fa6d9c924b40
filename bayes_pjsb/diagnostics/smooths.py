"""Each smooth as a curve, with its degrees of freedom and a test that it is flat."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.layout import SmoothBlock
from bayes_pjsb.design.parts import Part
from bayes_pjsb.design.terms import Smooth
from bayes_pjsb.diagnostics.hypotheses import WaldTest, on_leading_directions
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.fitting import default_fit
from bayes_pjsb.estimation.inference.approximation import Approximation
from bayes_pjsb.estimation.inference.smoothing import smoothing_correction
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.prediction.uncertainty import INTERVAL, Uncertainty


def _slope(part: Part, term: Smooth) -> Array:
    """The combination of a part's plain coefficients that is the slope of a smooth's straight part."""
    slope = np.zeros(len(part.names))
    # Each straight column is a multiple of x × by, in the rows where the smooth acts.
    line = term.x * term.by
    if line.any():
        for label in term.written.linear:
            slope[part.terms[label]] = line @ part.matrix[:, part.terms[label]] / (line @ line)
    if term.written.by is None:
        # s(x) is the curve at the value of `by` where a deviation from it vanishes.
        for other in part.smooths:
            if other.written.deviation and other.written.variable_name == term.written.variable_name:
                slope += other.basis.by_origin * _slope(part, other)
    return slope


class Curve:
    """A smooth with its straight part, for one unit of any `by`, as a linear function of θ.

    It averages zero over its cases, since its level belongs to the intercept or to the coefficient of `by`.

    Attributes
    ----------
    coefficients
        Takes θ to the coefficients of `columns`: the slope, then those of the basis.
    rows
        Those in which the smooth acts.
    """

    def __init__(self, spec: Specification, block: SmoothBlock):
        term = block.term
        self._term = term
        part = spec.design.parts[block.parameter.part]
        self.coefficients = np.zeros((1 + term.basis.size, spec.layout.coefficients))
        self.coefficients[0, spec.layout.slices[block.parameter.name]] = _slope(part, term)
        self.coefficients[1:, block.where] = np.eye(term.basis.size)
        self.rows = np.flatnonzero(term.multiplier)
        self.weights = (spec.design.counts * term.multiplier**2)[self.rows]

    @property
    def sloped(self) -> bool:
        """Whether it has a straight part. A reference level's deviation from a common slope has none."""
        return bool(self.coefficients[0].any() and np.ptp(self._term.x[self.rows]) > 0)

    @cached_property
    def _at_rows(self) -> Array:
        term = self._term
        return np.column_stack([term.x[self.rows], term.matrix[self.rows] / term.multiplier[self.rows, None]])

    def columns(self, x: Array | None = None) -> Array:
        """x and the basis, centred: at these values, or by default in its rows."""
        values = self._at_rows if x is None else np.column_stack([x, self._term.basis(x)])
        return np.asarray(values - np.average(self._at_rows, axis=0, weights=self.weights))


def smooth_test(
    spec: Specification, estimate: Estimate, approximation: Approximation, block: SmoothBlock
) -> WaldTest:
    """Wald's test of the curve's values, on the leading directions of their covariance (Wood, 2013)."""
    curve = Curve(spec, block)
    own = estimate.basis_edf[block.where]
    # tr(2F − F²) counts the directions that the data could have moved.
    rank = int(np.ceil(int(curve.sloped) + np.sum(2 * own - own**2) - 0.05))
    factor = np.linalg.qr(curve.columns() * np.sqrt(curve.weights)[:, None], mode="r") @ curve.coefficients
    size = spec.layout.coefficients
    values = factor @ approximation.theta[:size]
    root = factor @ approximation.root[:size]
    test = on_leading_directions(values, root, max(rank, 1), approximation.df)
    if approximation is estimate.approximation or not test.df:
        return test
    # An adjusted test keeps those directions, and adds the variance that an estimated λ gives them.
    leading = np.linalg.svd(root, full_matrices=False)[0][:, : test.df].T
    step = factor @ smoothing_correction(estimate, block).step[:size]
    widened = leading @ np.column_stack([root, step])
    return on_leading_directions(leading @ values, widened, test.df, approximation.joint_df(leading @ factor))


def smooth_table(spec: Specification, estimate: Estimate, approximation: Approximation) -> pd.DataFrame:
    """A row for each smooth: `edf`, which is 1 for a straight line; `pvalue`; `smoothness`, its λ; and `k`."""
    values = np.full((len(spec.layout.smooths), 3), np.nan)
    if not estimate.failure:
        for row, block, smoothness in zip(values, spec.layout.smooths, estimate.smoothness, strict=True):
            edf = int(Curve(spec, block).sloped) + estimate.basis_edf[block.where].sum()
            row[:] = edf, smooth_test(spec, estimate, approximation, block).pvalue, smoothness
    index = pd.Index([block.name for block in spec.layout.smooths], name="smooth", dtype=object)
    table = pd.DataFrame(values, index=index, columns=["edf", "pvalue", "smoothness"])
    return table.assign(k=[block.term.k for block in spec.layout.smooths])


def posterior_smooth_table(spec: Specification, draws: Mapping[str, Array]) -> pd.DataFrame:
    """The median λ of each smooth, with the edf that a fit has at those."""
    smooths = spec.layout.smooths
    sds = [np.median(draws[block.sd_name]) if block.sd_name in draws else 1.0 for block in smooths]
    smoothness = np.array([block.term.smoothness or sd**-2 for block, sd in zip(smooths, sds, strict=True)])
    estimate = default_fit(spec, smoothness)
    return smooth_table(spec, estimate, estimate.approximation).drop(columns="pvalue")


_GRID = 100


def smooth_curves(spec: Specification, uncertainty: Uncertainty) -> pd.DataFrame:
    """Each smooth with its pointwise interval, at the points of a grid."""
    tables = [np.empty((4, 0))]
    for block in spec.layout.smooths:
        grid = block.term.basis.axis.grid(_GRID)
        curve = Curve(spec, block)
        intervals = uncertainty.of_coefficients(curve.columns(grid) @ curve.coefficients)
        tables.append(np.vstack([grid, intervals]))
    table = pd.DataFrame(np.hstack(tables).T, columns=["x", *INTERVAL])
    table.insert(0, "smooth", np.repeat([block.name for block in spec.layout.smooths], _GRID))
    return table
