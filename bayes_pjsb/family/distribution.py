"""The continuous part together with any point masses at the limits, and its likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.family.density import Continuous
from bayes_pjsb.family.ops import Tensor
from bayes_pjsb.observation.response import INTERVALS, Kind, Observed


@dataclass(frozen=True)
class Distribution:
    """`logits` has the log odds of each point mass against the interior, and is empty without any.

    The likelihood runs on NumPy or PyTensor. The other methods take NumPy arrays on the link scale, where
    the limits are at Q(0) = −∞ and Q(1) = ∞.
    """

    continuous: Continuous
    logits: dict[Kind, Tensor]

    @cached_property
    def log_interior(self) -> Tensor:
        """The log probability of no point mass, in a multinomial logit with that as its baseline."""
        log_p: Tensor = 0.0
        for logit in self.logits.values():
            log_p = log_p + self.continuous.ops.log_expit(-logit - log_p)
        return log_p

    def log_mass(self, kind: Kind) -> Tensor:
        return self.logits[kind] + self.log_interior if kind in self.logits else -np.inf

    def with_masses(self, inner: Tensor, observed: Observed) -> Tensor:
        """The log-likelihood of the mixture, given that of the continuous part."""
        for kind in (Kind.ZERO, Kind.ONE):
            if observed.has(kind):
                inner = self.continuous.ops.where(observed.where(kind), self.logits.get(kind, -np.inf), inner)
        return inner + self.log_interior if self.logits else inner

    def log_likelihood(self, observed: Observed) -> Tensor:
        """Each case's log density on the link scale or, for an interval or a point mass, its log probability."""
        continuous = self.continuous
        if not observed.has(*INTERVALS):
            return self.with_masses(continuous.logpdf(observed.u), observed)
        ends = observed.lower, observed.upper
        inner = continuous.log_between(
            ends, (continuous.logcdf(ends[0]), continuous.logcdf(ends[1])), observed.opened
        )
        if observed.has(Kind.EXACT):
            inner = continuous.ops.where(observed.where(Kind.EXACT), continuous.logpdf(observed.u), inner)
        return self.with_masses(inner, observed)

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        """log P(U ≤ u) and log P(U > u), with the mass at 0 always in the first and that at 1 in the second."""
        finite = np.where(np.isinf(u), 0.0, u)
        below = np.where(u == -np.inf, -np.inf, np.where(u == np.inf, 0.0, self.continuous.logcdf(finite)))
        above = np.where(u == -np.inf, 0.0, np.where(u == np.inf, -np.inf, self.continuous.logsf(finite)))
        if not self.logits:
            return below, above
        return (
            np.logaddexp(self.log_mass(Kind.ZERO), self.log_interior + below),
            np.logaddexp(self.log_mass(Kind.ONE), self.log_interior + above),
        )

    def _level_within(self, log_p: Tensor) -> Array:
        """(p − P(0)) / P(interior): the continuous part's level, which is outside (0, 1) within a mass."""
        p = np.exp(log_p)
        within = p
        for kind, logit in self.logits.items():
            within = within + (p - (kind == Kind.ZERO)) * np.exp(np.minimum(logit, 700))
        return np.asarray(within)

    def ppf_of_log(self, log_p: Tensor) -> Array:
        if not self.logits:
            return np.asarray(self.continuous.ppf_of_log(log_p))
        within = self._level_within(log_p)
        u = np.asarray(self.continuous.ppf_of_log(np.log(within.clip(1e-300, 1 - 1e-16))))
        np.copyto(u, -np.inf, where=within <= 0)
        np.copyto(u, np.inf, where=within >= 1)
        return u

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Observed:
        """Exact values and point masses."""
        log_p = -rng.standard_exponential(size)
        u = self.ppf_of_log(log_p)
        if not self.logits:
            return Observed(u, {})
        within = self._level_within(log_p)
        between = (within > 0) & (within < 1)
        masks = {kind: within <= 0 if kind == Kind.ZERO else within >= 1 for kind in self.logits}
        return Observed(np.where(between, u, 0.0), {Kind.EXACT: between, **masks})
