"""Four tests of whether residuals are normal."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri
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


def _statistics(samples: Array) -> Array:
    """The four statistics of each row of residuals: samples by tests."""
    n = samples.shape[1]
    ordered = np.sort(samples)
    middles = (np.arange(n) + 0.5) / n
    kolmogorov = np.abs(ndtr(ordered) - middles).max(axis=1) + 0.5 / n
    z = (ordered - ordered.mean(axis=1, keepdims=True)) / ordered.std(axis=1, ddof=1, keepdims=True)
    # From logs, so that the statistic stays finite for an extreme residual.
    anderson = -n - 2 * (log_ndtr(z) + log_ndtr(-z[:, ::-1])) @ middles
    cramer = ((ndtr(z) - middles) ** 2).sum(axis=1) + 1 / (12 * n)
    return np.column_stack([kolmogorov, stats.shapiro(ordered, axis=1).statistic, anderson, cramer])


def _on_common_scale(statistics: Array, n: int) -> Array:
    """The statistics in forms that rise as the fit gets worse, and whose null distributions settle as n grows."""
    kolmogorov, shapiro, anderson, cramer = statistics.T
    # n (1 − W) has a limit once ∫ p (1 − p) / φ(Φ⁻¹(p))² dp is taken off (de Wet and Venter, 1972).
    p = np.arange(1, n + 1) / (n + 1)
    drift = np.mean(p * (1 - p) / stats.norm.pdf(ndtri(p)) ** 2)
    # Stephens's (1970) factor in place of √n.
    root = np.sqrt(n) + 0.12 + 0.11 / np.sqrt(n)
    return np.column_stack([root * kolmogorov, n * (1 - shapiro) - drift, anderson, cramer])


# For an extreme residual statsmodels takes the log of zero, and an infinite one gives NaN.
@np.errstate(divide="ignore", invalid="ignore")
def normality_tests(residuals: Array, simulated: Iterable[Array] | None = None) -> pd.DataFrame:
    """The statistic and p-value of each test. Given `simulated` residuals, the p-values are Monte Carlo ones.

    Those come in batches, with a row for each sample. If the samples are large, they may have fewer cases.
    """
    n = len(residuals)
    if n < FEWEST:
        raise DataError(f"The normality tests need at least {FEWEST} cases, not {n}. Use more rows.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*N > 5000")
        statistics = _statistics(residuals[None])
        table = pd.DataFrame({"statistic": statistics[0]}, index=pd.Index(TESTS, name="test"))
        if simulated is None:
            usual = [
                stats.kstest(residuals, "norm").pvalue,
                stats.shapiro(residuals).pvalue,
                normal_ad(residuals)[1],
                _cramer_von_mises_pvalue(statistics[0, -1], n),
            ]
            return table.assign(pvalue=usual)
        batches = [_on_common_scale(_statistics(batch), batch.shape[1]) for batch in simulated]
    null = np.vstack([np.empty((0, len(TESTS))), *batches])
    # A sample with an infinite residual has NaN for its statistics, and counts as extreme.
    extreme = (~(null < np.nan_to_num(_on_common_scale(statistics, n), nan=np.inf))).sum(axis=0)
    return table.assign(pvalue=(extreme + 1) / (len(null) + 1) if len(null) else np.nan, replicates=len(null))
