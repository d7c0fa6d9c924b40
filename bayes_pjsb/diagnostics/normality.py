"""Four tests of whether residuals are normal."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.diagnostic import normal_ad

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import DataError

TESTS = ["KS", "SW", "AD", "CVM"]
FEWEST = 8


def _cramer_von_mises_pvalue(statistic: float, n: int) -> float:
    """The p-value when the mean and variance are estimated: table 4.9 of D'Agostino and Stephens (1986)."""
    w = min(statistic * (1 + 0.5 / n), 1.1)
    if w < 0.0275:
        return float(1 - np.exp(-13.953 + 775.5 * w - 12542.61 * w**2))
    if w < 0.051:
        return float(1 - np.exp(-5.903 + 179.546 * w - 1515.29 * w**2))
    if w < 0.092:
        return float(np.exp(0.886 - 31.62 * w + 10.897 * w**2))
    return float(np.exp(1.111 - 34.242 * w + 12.832 * w**2))


def _tests(residuals: Array) -> Array:
    """A row for each test: its statistic and its p-value."""
    n = len(residuals)
    z = np.sort(residuals - residuals.mean()) / residuals.std(ddof=1)
    # From logs, so that the statistic stays finite for an extreme residual.
    anderson = -n - np.mean((2 * np.arange(n) + 1) * (stats.norm.logcdf(z) + stats.norm.logsf(z[::-1])))
    cramer = stats.cramervonmises(z, "norm").statistic
    # For an extreme residual statsmodels takes the log of zero, and an infinite one gives NaN.
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        warnings.filterwarnings("ignore", ".*N > 5000")
        return np.array(
            [
                stats.kstest(residuals, "norm")[:2],
                stats.shapiro(residuals)[:2],
                (anderson, normal_ad(residuals)[1]),
                (cramer, _cramer_von_mises_pvalue(cramer, n)),
            ]
        )


def normality_tests(residuals: Array, simulated: Iterable[Array] | None = None) -> pd.DataFrame:
    """The statistic and p-value of each test. Given `simulated` residuals, the p-values are Monte Carlo ones."""
    if len(residuals) < FEWEST:
        raise DataError(
            f"The normality tests need at least {FEWEST} cases, not {len(residuals)}. Use more rows."
        )
    table = pd.DataFrame(
        _tests(residuals), index=pd.Index(TESTS, name="test"), columns=["statistic", "pvalue"]
    )
    if simulated is not None:
        statistics = np.reshape([_tests(sample)[:, 0] for sample in simulated], (-1, len(TESTS)))
        # Shapiro and Wilk's statistic is the one that falls as the fit gets worse.
        sign = np.where(table.index == "SW", -1, 1)
        extreme = (sign * statistics >= sign * table["statistic"].to_numpy()).sum(axis=0)
        table["pvalue"] = (extreme + 1) / (len(statistics) + 1) if len(statistics) else np.nan
        table["replicates"] = len(statistics)
    return table
