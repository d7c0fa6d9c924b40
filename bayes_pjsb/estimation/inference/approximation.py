"""The uncertainty of an estimate, as a centre, a covariance and degrees of freedom."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.estimation.inference.covariance import standard_errors

# Beyond this a correlation counts as ±1.
TIED = 1 - 1e-6


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def reported_values(layout: Layout, theta: Array) -> Array:
    """The values of `layout.reported_names` for each row of `theta`."""
    values = [theta[:, : len(layout.names)]]
    for block in layout.groups:
        root = block.root(theta)
        sd = standard_errors(root)
        a, b = np.triu_indices(block.size, 1)
        values += [sd, np.clip((root @ root.mT)[:, a, b] / (sd[:, a] * sd[:, b]), -1, 1)]
    return np.hstack(values)


def critical_value(df: Array | float, level: float) -> Array:
    """The two-sided critical value of Student's t with these degrees of freedom."""
    return np.asarray(np.where(np.isinf(df), ndtri(0.5 + level / 2), stdtrit(df, 0.5 + level / 2)))


class Errors(NamedTuple):
    """The standard errors of some quantities, and the degrees of freedom of each or of all."""

    bse: Array
    df: Array

    def reach(self, level: float) -> Array:
        """The half-width of each Wald interval."""
        return np.asarray(critical_value(self.df, level) * self.bse)

    def pvalues(self, values: Array) -> Array:
        """The p-values of two-sided Wald tests that each quantity is zero."""
        statistics = -np.abs(values / self.bse)
        return np.asarray(2 * np.where(np.isinf(self.df), ndtr(statistics), stdtr(self.df, statistics)))


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal or t distribution for θ, from which every interval and test of a fit comes.

    Attributes
    ----------
    root, model_root
        Roots of its covariance, and of the one that the likelihood gives. They differ for a sandwich.
    df
        The degrees of freedom of its t statistics.
    """

    layout: Layout
    theta: Array
    root: Array
    model_root: Array
    df: float = np.inf

    def errors(self, gradients: Array, own_variances: Array | float = 0.0) -> Errors:
        """Delta-method standard errors, from gradients by the first entries of θ and any variance that is not θ's."""
        variances = ((gradients @ self.root[: gradients.shape[1]]) ** 2).sum(axis=1)
        return Errors(np.sqrt(variances + own_variances), np.asarray(self.df))

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def reported(self) -> tuple[Array, Array]:
        """The values of `layout.reported_names`, and a root of their covariance."""
        values = reported_values(self.layout, self.theta[None])[0]
        start = len(self.layout.names)
        roots = [self.root[:start]]
        for block, sds, pairs in self.layout.reported_groups():
            # With Σ = R R′, each column of the root moves Σ by dR R′ + R dR′.
            R = block.root(self.theta[None])[0]
            dR = block.root(self.root.T)
            moved = dR @ R.T + R @ dR.mT
            sd = values[sds].copy()
            a, b = np.triu_indices(block.size, 1)
            d_sd = moved.diagonal(axis1=1, axis2=2) / (2 * sd)
            d_log_sds = d_sd[:, a] / sd[a] + d_sd[:, b] / sd[b]
            d_correlation = moved[:, a, b] / (sd[a] * sd[b]) - values[pairs] * d_log_sds
            # At zero an SD has no direction to be differentiated in, and a correlation no meaning.
            zero = sd < 1e-3 * standard_errors(standard_errors(dR.transpose(1, 2, 0)))
            undefined = np.where(zero[a] | zero[b], np.nan, 1.0)
            values[sds] = np.where(zero, 0.0, sd)
            values[pairs] = values[pairs] * undefined
            # At ±1 a correlation's slope vanishes, which is no sign that it is well known.
            undefined[np.abs(values[pairs]) > TIED] = np.nan
            roots += [np.where(zero, dR.diagonal(axis1=1, axis2=2), d_sd).T, (d_correlation * undefined).T]
        return values, np.vstack(roots)

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def intervals(self, level: float) -> Array:
        """Wald intervals for the reported values: that of an SD on the log scale, of a correlation on Fisher's."""
        values, root = self.reported()
        reach = np.outer(Errors(standard_errors(root), np.asarray(self.df)).reach(level), [-1, 1])
        ends = values[:, None] + reach
        for _, sds, pairs in self.layout.reported_groups():
            sd = values[sds, None]
            r = values[pairs, None]
            # Close to zero the log scale would stretch the upper end without limit.
            ends[sds] = np.where(ends[sds, :1] > 0, sd * np.exp(reach[sds] / sd), np.maximum(ends[sds], 0))
            fisher = np.tanh(np.arctanh(r) + reach[pairs] / (1 - r**2))
            ends[pairs] = np.where(np.abs(r) > TIED, [-1, 1], fisher)
        return np.asarray(ends)

    def table(self) -> pd.DataFrame:
        """The `estimate`, `bse` and `pvalue` of each reported value. Wald's test does not hold for an SD."""
        values, root = self.reported()
        plain = len(self.layout.names)
        pvalues = np.full(len(values), np.nan)
        pvalues[:plain] = self.errors(np.eye(plain)).pvalues(values[:plain])
        columns = {"estimate": values, "bse": standard_errors(root), "pvalue": pvalues}
        return pd.DataFrame(columns, index=self.layout.reported_names)
