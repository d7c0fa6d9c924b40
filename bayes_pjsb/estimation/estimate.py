"""An estimate: the coefficients in the user's units, their covariance, the likelihood and the degrees of freedom."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bayes_pjsb.arrays import Array, read_only
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.estimation.covariance import sandwich_root, standard_errors
from bayes_pjsb.estimation.problem import Problem

# Beyond this a correlation counts as ±1.
TIED = 1 - 1e-6


@np.errstate(all="ignore")
def reported_values(layout: Layout, theta: Array) -> Array:
    """The values of `layout.reported_names` for each row of `theta`."""
    values = [theta[:, : len(layout.names)]]
    for block in layout.groups:
        root = block.root(theta)
        sd, (a, b) = standard_errors(root), np.triu_indices(block.size, 1)
        values += [sd, np.clip((root @ root.mT)[:, a, b] / (sd[:, a] * sd[:, b]), -1, 1)]
    return np.hstack(values)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where an optimiser ended. Its arrays cannot be written to.

    Attributes
    ----------
    root, sandwich
        Roots of the inverse information, and of a robust covariance if one was asked for.
    llf
        The log-likelihood on the response's scale, without priors or penalties.
    failure, maxima
        Why it is no maximum, if it is not; and how many different maxima the starts reached.
    smoothness
        Each smooth's λ.
    nodes, quadrature_error
        As for `Problem`; and how far the estimate moved, in standard errors, when the nodes were last refined.
    df
        The degrees of freedom of its t statistics.
    """

    layout: Layout
    theta: Array
    root: Array
    llf: float
    failure: str = ""
    maxima: int = 1
    smoothness: Array = field(default_factory=lambda: np.empty(0))
    nodes: int = 1
    quadrature_error: float = 0.0
    sandwich: Array | None = None
    df: float = np.inf

    def __post_init__(self) -> None:
        for name in ("theta", "root", "smoothness"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    @property
    def cov_root(self) -> Array:
        return self.root if self.sandwich is None else self.sandwich

    def robust(self, problem: Problem, clusters: Array | None) -> "Estimate":
        """With the sandwich covariance: for these clusters, or for independent cases."""
        if self.failure:
            return self
        sandwich = sandwich_root(problem, self.theta, self.root, self.smoothness, clusters)
        return replace(self, sandwich=sandwich, df=np.inf if clusters is None else float(clusters.max()))

    def critical_value(self, level: float) -> float:
        """How many standard errors an interval reaches each way."""
        return float(ndtri(0.5 + level / 2) if np.isinf(self.df) else stdtrit(self.df, 0.5 + level / 2))

    def pvalues(self, statistics: Any) -> Any:
        """Two-sided, for estimates over their standard errors."""
        return 2 * (ndtr(-np.abs(statistics)) if np.isinf(self.df) else stdtr(self.df, -np.abs(statistics)))

    @property
    def basis_edf(self) -> Array:
        """Each basis coefficient's effective degrees of freedom, 1 − λ V; and 1 for the other entries of θ."""
        edf = np.ones(len(self.theta))
        for block, value in zip(self.layout.smooths, self.smoothness, strict=True):
            edf[block.where] -= value * (self.root[block.where] ** 2).sum(axis=1)
        return edf

    @property
    def edf(self) -> float:
        """The number of parameters, with each smooth counted by its effective degrees of freedom."""
        return float(self.basis_edf.sum()) if self.layout.smooths else len(self.theta)

    @np.errstate(all="ignore")
    def reported(self) -> tuple[Array, Array]:
        """The values of `layout.reported_names`, and a root of their covariance."""
        values, start = reported_values(self.layout, self.theta[None])[0], len(self.layout.names)
        roots = [self.cov_root[:start]]
        for block, sds, pairs in self.layout.reported_groups():
            # With Σ = R R′, each column of the root moves Σ by dR R′ + R dR′.
            R, dR = block.root(self.theta[None])[0], block.root(self.cov_root.T)
            moved, sd, (a, b) = dR @ R.T + R @ dR.mT, values[sds].copy(), np.triu_indices(block.size, 1)
            d_sd = moved.diagonal(axis1=1, axis2=2) / (2 * sd)
            d_correlation = moved[:, a, b] / (sd[a] * sd[b]) - values[pairs] * (
                d_sd[:, a] / sd[a] + d_sd[:, b] / sd[b]
            )
            # At zero an SD has no direction to be differentiated in, and a correlation no meaning.
            zero = sd < 1e-3 * standard_errors(standard_errors(dR.transpose(1, 2, 0)))
            undefined = np.where(zero[a] | zero[b], np.nan, 1.0)
            values[sds], values[pairs] = np.where(zero, 0.0, sd), values[pairs] * undefined
            # At ±1 a correlation's slope vanishes, which is no sign that it is well known.
            undefined[np.abs(values[pairs]) > TIED] = np.nan
            roots += [np.where(zero, dR.diagonal(axis1=1, axis2=2), d_sd).T, (d_correlation * undefined).T]
        return values, np.vstack(roots)

    @np.errstate(all="ignore")
    def intervals(self, level: float) -> Array:
        """Wald intervals for the reported values: that of an SD on the log scale, of a correlation on Fisher's."""
        values, root = self.reported()
        reach = self.critical_value(level) * np.outer(standard_errors(root), [-1, 1])
        ends = values[:, None] + reach
        for _, sds, pairs in self.layout.reported_groups():
            sd, r = values[sds, None], values[pairs, None]
            # Close to zero the log scale would stretch the upper end without limit.
            ends[sds] = np.where(ends[sds, :1] > 0, sd * np.exp(reach[sds] / sd), np.maximum(ends[sds], 0))
            fisher = np.tanh(np.arctanh(r) + reach[pairs] / (1 - r**2))
            ends[pairs] = np.where(np.abs(r) > TIED, [-1, 1], fisher)
        return np.asarray(ends)
