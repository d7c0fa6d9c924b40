"""The distribution of u = Q(y). The link only transforms the data, so all else happens on its scale."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice, check_probability
from bayes_pjsb.family.kernels import KERNELS, Kernel
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.ops import NUMPY, Ops, Tensor, log1mexp

# Whether each family estimates α.
FAMILIES = {"rpgjsb1": True, "rpgjsb2": False}

# The doubles nearest to the limits that every link maps to a finite number.
SMALLEST, LARGEST = 1e-300, 1 - 2.0**-53


@dataclass(frozen=True)
class Shape:
    """Which of the distributions a model uses, by name, and the quantile that it models."""

    family: str = "rpgjsb1"
    kernel: str = "logistic"
    link: str = "logit"
    q: float = 0.5

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("link", self.link, LINKS)
        object.__setattr__(self, "q", check_probability("q", self.q))

    @property
    def free_alpha(self) -> bool:
        return FAMILIES[self.family]

    def to_link(self, y: Array) -> Array:
        """Q(y), which is −∞ at 0 and ∞ at 1."""
        with np.errstate(all="ignore"):
            u = np.asarray(LINKS[self.link].forward(NUMPY, y))
        if y.size and y.min() > 0 and y.max() < 1:
            return u
        return np.where(y <= 0, -np.inf, np.where(y >= 1, np.inf, u))

    def from_link(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(LINKS[self.link].inverse(NUMPY, u))

    def log_slope(self, y: Array) -> Array:
        return np.asarray(LINKS[self.link].log_slope(NUMPY, y))

    def law(self, eta: Array, log_delta: Array, log_alpha: Array | None) -> "Law":
        return Law(NUMPY, KERNELS[self.kernel], eta, log_delta, log_alpha, self.q)


@dataclass(frozen=True)
class Law:
    """The law with cdf G(δ (u − η) + s)^α, whose q-quantile is η. Without `log_alpha` it is RPGJSB2's."""

    ops: Ops
    kernel: Kernel
    eta: Tensor
    log_delta: Tensor
    free_log_alpha: Tensor | None
    q: Tensor

    @cached_property
    def log_alpha(self) -> Tensor:
        if self.free_log_alpha is None:
            return self.ops.log(-self.ops.log(self.q) / math.log(2))
        return self.free_log_alpha

    @cached_property
    def alpha(self) -> Tensor:
        return self.ops.exp(self.log_alpha)

    @cached_property
    def delta(self) -> Tensor:
        return self.ops.exp(self.log_delta)

    @cached_property
    def shift(self) -> Tensor:
        if self.free_log_alpha is None:
            return 0.0
        # q ** (1 / alpha) underflows for small alpha, so invert from log p.
        return self.kernel.ppf_of_log(self.ops, self.ops.log(self.q) / self.alpha)

    def standardise(self, u: Tensor) -> Tensor:
        return self.delta * (u - self.eta) + self.shift

    def logpdf_from(self, log_cdf: Tensor, log_ratio: Tensor) -> Tensor:
        """The log density, given the kernel's two logs. Unlike (α − 1) log G + log g, it does not cancel."""
        return self.log_delta + self.log_alpha + self.alpha * log_cdf + log_ratio

    def logpdf(self, u: Tensor) -> Tensor:
        return self.logpdf_from(*self.kernel.logs(self.ops, self.standardise(u)))

    def logcdf(self, u: Tensor) -> Tensor:
        return self.alpha * self.kernel.logs(self.ops, self.standardise(u))[0]

    def logsf(self, u: Tensor) -> Tensor:
        ops = self.ops
        log_tail = self.kernel.logs(ops, -self.standardise(u))[0]
        # Far out log G rounds to zero, while 1 − G^α is α (1 − G) to the last digit.
        far = (log_tail < -40) & (log_tail + self.log_alpha < -40)
        return ops.where(far, self.log_alpha + log_tail, log1mexp(ops, ops.where(far, -1.0, self.logcdf(u))))

    def ppf_of_log(self, log_p: Tensor) -> Tensor:
        return self.eta + (self.kernel.ppf_of_log(self.ops, log_p / self.alpha) - self.shift) / self.delta


def inside(ops: Ops, y: Tensor) -> Tensor:
    """Draws that rounded to a limit, moved just within it."""
    return ops.where(y < SMALLEST, SMALLEST, ops.where(y > LARGEST, LARGEST, y))
