"""An estimate: the coefficients in the user's units, their covariance, the likelihood and the degrees of freedom."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_pjsb.arrays import Array, read_only
from bayes_pjsb.design.dependence import Dependence
from bayes_pjsb.design.layout import Layout
from bayes_pjsb.estimation.inference.approximation import Approximation
from bayes_pjsb.estimation.inference.covariance import sandwich_root
from bayes_pjsb.estimation.problem import Problem


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum likelihood or MAP estimate, or the point where its search failed. Its arrays are read-only.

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

    @cached_property
    def approximation(self) -> Approximation:
        """The normal distribution about the estimate, with its sandwich covariance if it has one."""
        root = self.root if self.sandwich is None else self.sandwich
        return Approximation(self.layout, self.theta, root, self.root, self.df)

    def robust(self, problem: Problem, dependence: Dependence) -> "Estimate":
        """The estimate with its sandwich covariance."""
        if self.failure:
            return self
        sandwich = sandwich_root(problem, self.theta, self.root, self.penalties, dependence)
        return replace(self, sandwich=sandwich, df=dependence.df)

    @property
    def design_edf(self) -> float:
        """tr(I V) for the sandwich V, which AIC charges under sampling weights (Lumley and Scott, 2015)."""
        assert self.sandwich is not None
        # A smooth's sandwich has its penalty added, which is no part of the scores' variance.
        penalised = len(self.theta) - self.edf
        return float(np.sum(np.linalg.solve(self.root, self.sandwich) ** 2) - penalised)

    @property
    def penalties(self) -> Array:
        return self.layout.penalties(self.smoothness)

    @property
    def basis_edf(self) -> Array:
        """Each basis coefficient's effective degrees of freedom, 1 − λ V; and 1 for the other entries of θ."""
        penalties = self.penalties
        own = penalties > 0
        edf = np.ones(len(self.theta))
        edf[own] -= penalties[own] * (self.root[own] ** 2).sum(axis=1)
        return edf

    @property
    def edf(self) -> float:
        """The number of parameters, with each smooth counted by its effective degrees of freedom."""
        return float(self.basis_edf.sum()) if self.layout.smooths else len(self.theta)
