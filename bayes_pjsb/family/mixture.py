"""The continuous law together with point masses at the limits, which are ∓∞ on the link scale."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.family.density import Law
from bayes_pjsb.family.ops import NUMPY, Ops, Tensor

LIMITS = {"zero": -np.inf, "one": np.inf}


def log_interior(ops: Ops, logits: list[Tensor]) -> Tensor:
    """Log of the probability of no point mass, in a multinomial logit with that as its baseline."""
    return reduce(lambda log_p, logit: log_p + ops.log_expit(-logit - log_p), logits, 0.0)


def log_probability(ops: Ops, inner: Tensor, logits: dict[str, Tensor], at: dict[str, Tensor]) -> Tensor:
    """Of the mixture, from the continuous law's log density and where each point mass was observed."""
    for mass, logit in logits.items():
        inner = ops.where(at[mass], logit, inner)
    return inner + log_interior(ops, list(logits.values())) if logits else inner


@dataclass(frozen=True)
class Mixture:
    """`logits` has the log odds of each point mass against the interior, and is empty without any."""

    law: Law
    logits: dict[str, Array]

    @cached_property
    def log_interior(self) -> Tensor:
        return log_interior(NUMPY, list(self.logits.values()))

    def log_mass(self, name: str) -> Tensor:
        return self.logits[name] + self.log_interior if name in self.logits else -np.inf

    def logpdf(self, u: Array) -> Array:
        """Log density on the link scale; at a limit, log probability."""
        inner = self.law.logpdf(np.where(np.isinf(u), 0.0, u))
        return np.asarray(
            log_probability(NUMPY, inner, self.logits, {mass: u == LIMITS[mass] for mass in self.logits})
        )

    def log_tails(self, u: Array) -> tuple[Array, Array]:
        """Log P(U ≤ u) and log P(U > u), with a mass at −∞ in the first and one at ∞ in the second."""
        finite = np.where(np.isinf(u), 0.0, u)
        below = np.where(u == -np.inf, -np.inf, np.where(u == np.inf, 0.0, self.law.logcdf(finite)))
        above = np.where(u == -np.inf, 0.0, np.where(u == np.inf, -np.inf, self.law.logsf(finite)))
        if not self.logits:
            return below, above
        return (
            np.logaddexp(self.log_mass("zero"), self.log_interior + below),
            np.logaddexp(self.log_mass("one"), self.log_interior + above),
        )

    def ppf_of_log(self, log_p: Tensor) -> Array:
        if not self.logits:
            return np.asarray(self.law.ppf_of_log(log_p))
        within = (np.exp(log_p) - np.exp(self.log_mass("zero"))) / np.exp(self.log_interior)
        inner = self.law.ppf_of_log(np.log(np.where((within > 0) & (within < 1), within, 0.5)))
        return np.where(within <= 0, -np.inf, np.where(within >= 1, np.inf, inner))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.ppf_of_log(-rng.standard_exponential(size))
