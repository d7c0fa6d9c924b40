"""Each smooth as a curve over the range of its variable."""

import numpy as np
import pandas as pd

from bayes_pjsb.diagnostics.smooths import Curve
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.predict import INTERVAL
from bayes_pjsb.prediction.uncertainty import Method

_GRID = 100


def smooth_curves(spec: Specification, method: Method, level: float) -> pd.DataFrame:
    """A row for each smooth and point of its grid."""
    tables = [np.empty((4, 0))]
    for block in spec.layout.smooths:
        grid = block.term.basis.axis.grid(_GRID)
        smooth = Curve(spec, block)
        columns = smooth.columns(grid) @ smooth.coefficients
        places = slice(spec.layout.coefficients)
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
