"""How well an estimator did over many samples, with the Monte Carlo error of each measure."""

import numpy as np
import pandas as pd

from bayes_pjsb.arrays import Array


def performance(fits: Array, truth: pd.Series) -> pd.DataFrame:
    """The bias, SD and coverage for each target, from (estimate, lower, upper, SE) by samples by targets.

    A failed fit is NaN. It counts against `converged`, and all else describes the other samples.
    """
    replicates = fits.shape[1]
    converged = ~np.isnan(fits[0, :, 0])
    estimate, lower, upper, se = (pd.DataFrame(values, columns=truth.index) for values in fits[:, converged])
    mean = estimate.mean()
    sd = estimate.std()
    share = converged.mean()
    coverage = (lower.le(truth) & upper.ge(truth)).mean().where(truth.notna())
    table = pd.DataFrame(
        {
            "truth": truth,
            "mean": mean,
            "bias": mean - truth,
            "bias_mcse": estimate.sem(),
            "sd": sd,
            # From the fourth moment, since estimates of α are far from normal.
            "sd_mcse": ((estimate - mean) ** 2).sem() / (2 * sd),
            "mean_se": se.mean(),
            "mean_se_mcse": se.sem(),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(estimate)),
            "converged": share,
            "converged_mcse": np.sqrt(share * (1 - share) / replicates),
            "replicates": replicates,
            "failed": replicates - len(estimate),
        }
    )
    return table.rename_axis("parameter").reset_index()
