"""Each smooth's degrees of freedom, a test that it is flat, and a check that its basis is large enough."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_pjsb.arrays import Array, dense
from bayes_pjsb.design.layout import SmoothBlock
from bayes_pjsb.diagnostics.hypotheses import WaldTest, on_leading_directions
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.fitting import conclude
from bayes_pjsb.estimation.mixed.modes import find_modes
from bayes_pjsb.estimation.mixed.quadrature import node_ladder
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.smoothness import with_smoothness
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.priors.defaults import default_penalty


def curve_columns(spec: Specification, block: SmoothBlock) -> tuple[Array, Array, Array]:
    """The rows that a smooth acts in; its columns there with its straight part's, centred; and their places in θ."""
    part, rows = spec.design.parts[block.parameter.part], np.flatnonzero(block.term.by)
    straight = np.concatenate([np.r_[part.terms[label]] for label in block.term.linear])
    columns = np.hstack([dense(part.matrix[rows][:, straight]), block.term.matrix[rows]])
    # The smooth's level belongs to the intercept, or to the coefficient of `by`.
    by, weights = block.term.by[rows], spec.design.counts[rows]
    columns -= np.outer(by, (weights * by) @ columns / (weights @ by**2))
    return rows, columns, np.r_[spec.layout.slices[block.parameter.name].start + straight, block.where]


def _is_sloped(block: SmoothBlock, columns: Array) -> bool:
    """Whether the smooth's straight part is more than a constant."""
    return bool(columns[:, : columns.shape[1] - len(block.term.names)].any())


def smooth_test(spec: Specification, estimate: Estimate, block: SmoothBlock) -> WaldTest:
    """Wald's test of the curve's values, on the leading directions of their covariance (Wood, 2013)."""
    rows, columns, places = curve_columns(spec, block)
    own = estimate.basis_edf[block.where]
    # tr(2F − F²) counts the directions that the data could have moved.
    rank = int(np.ceil(_is_sloped(block, columns) + np.sum(2 * own - own**2) - 0.05))
    factor = np.linalg.qr(columns * np.sqrt(spec.design.counts[rows])[:, None], mode="r")
    values, root = factor @ estimate.theta[places], factor @ estimate.cov_root[places]
    return on_leading_directions(values, root, max(rank, 1), estimate.df)


def smooth_table(spec: Specification, estimate: Estimate) -> pd.DataFrame:
    """A row for each smooth: `edf`, which is 1 for a straight line; `pvalue`; and `smoothness`, its λ."""
    values = np.full((len(spec.layout.smooths), 3), np.nan)
    for row, block, smoothness in zip(values, spec.layout.smooths, estimate.smoothness, strict=True):
        if estimate.failure:
            break
        edf = _is_sloped(block, curve_columns(spec, block)[1]) + estimate.basis_edf[block.where].sum()
        row[:] = edf, smooth_test(spec, estimate, block).pvalue, smoothness
    index = pd.Index([block.name for block in spec.layout.smooths], name="smooth", dtype=object)
    return pd.DataFrame(values, index=index, columns=["edf", "pvalue", "smoothness"])


def posterior_smooth_table(spec: Specification, draws: Mapping[str, Array]) -> pd.DataFrame:
    """The median λ of each smooth, with the edf that a fit has at those."""
    smooths = spec.layout.smooths
    sds = [np.median(draws[block.sd_name]) if block.sd_name in draws else 1.0 for block in smooths]
    smoothness = np.array([block.term.smoothness or sd**-2 for block, sd in zip(smooths, sds, strict=True)])
    problem = replace(
        spec.problem, penalty=default_penalty(spec.problem, spec.design), nodes=node_ladder(spec.layout)[0]
    )
    problem = with_smoothness(problem, smoothness)
    return smooth_table(spec, conclude(spec, problem, maximise(problem), smoothness)).drop(columns="pvalue")


@np.errstate(all="ignore")
def small_bases(problem: Problem, estimate: Estimate) -> list[str]:
    """A warning for each smooth that leaves a pattern in its variable.

    The cases' scores for its predictor are summed in narrow bands of the variable. If the curve is right, each sum
    is normal with the variance that its squares give.
    """
    point, messages = problem.factor @ estimate.theta, []
    counts = np.ones(problem.cases) if problem.weights is None else problem.weights[0]
    if problem.layout.groups:
        slopes = {
            name: slope / counts for name, slope in find_modes(problem, point).derivatives.first.items()
        }
    else:
        slopes = problem.derivatives(point[None]).first
    for block in problem.layout.smooths:
        term, k = block.term, len(block.term.names) + 2
        rows = np.flatnonzero(term.by)
        x, weights, slope = term.x[rows], counts[rows], (slopes[block.parameter.name][0] * term.by)[rows]
        if term.smoothness is not None or len(np.unique(x)) <= k:
            continue
        bands = np.quantile(x, np.linspace(0, 1, 4 * k + 1)[1:-1]).searchsorted(x)
        sums, squares = np.bincount(bands, weights * slope), np.bincount(bands, weights * slope**2)
        df = np.count_nonzero(squares) - 2 - estimate.basis_edf[block.where].sum()
        statistic = np.nansum(sums**2 / squares)
        # In a very large sample a pattern is certain, and matters only if it explains something.
        if df >= 1 and chdtrc(df, statistic) < 1e-4 and statistic - df > 0.002 * weights.sum():
            messages.append(
                f"{block.name} leaves a pattern in {term.variable!r}, so its basis of k={k} may be too small. "
                f"Try k={min(2 * k, 100)}; if the pattern stays, the model lacks another term."
            )
    return messages
