"""Each smooth as a curve over the range of its variable."""

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.layout import SmoothBlock
from bayes_pjsb.diagnostics.smooths import curve_columns
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.predict import INTERVAL
from bayes_pjsb.prediction.uncertainty import Method

_GRID = 100


def _on_grid(spec: Specification, block: SmoothBlock) -> tuple[Array, Array, Array]:
    """A grid, the smooth's centred columns on it for one unit of its `by`, and their places in θ."""
    rows, columns, places = curve_columns(spec, block)
    x, by = block.term.x[rows], block.term.by[rows]
    ends = [x.argmin(), x.argmax()]
    grid = np.linspace(x.min(), x.max(), _GRID)
    # Each column starts from its centred value at the lowest x. Those of the straight part come first.
    start, stop = columns[ends] / by[ends, None]
    values, curved = np.linspace(start, stop, _GRID), block.term.basis(grid) / block.term.scale
    straight = len(places) - curved.shape[1]
    values[:, straight:] = start[straight:] + curved - curved[0]
    return grid, values, places


def smooth_curves(spec: Specification, method: Method, level: float) -> pd.DataFrame:
    """A row for each smooth and point of its grid."""
    tables = [np.empty((4, 0))]
    for block in spec.layout.smooths:
        grid, columns, places = _on_grid(spec, block)
        if isinstance(method, DeltaMethod):
            estimate = method.estimate
            reach = estimate.critical_value(level) * np.linalg.norm(
                columns @ estimate.cov_root[places], axis=1
            )
            curve = columns @ estimate.theta[places] + np.outer([0, -1, 1], reach)
        else:
            curve = method.summarise((columns @ method.theta[:, places].T,), level)
        tables.append(np.vstack([grid, curve]))
    table = pd.DataFrame(np.hstack(tables).T, columns=["x", *INTERVAL])
    table.insert(0, "smooth", np.repeat([block.name for block in spec.layout.smooths], _GRID))
    return table
