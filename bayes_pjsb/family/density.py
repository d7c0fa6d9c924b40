"""The distribution of u = Q(y) between the limits. The link only transforms the data."""

import math
from dataclasses import dataclass
from functools import cached_property

from bayes_pjsb.family.kernels import Kernel
from bayes_pjsb.family.ops import Ops, Tensor, log1mexp

# The doubles nearest to the limits that every link maps to a finite number.
SMALLEST = 1e-300
LARGEST = 1 - 2.0**-53
# A log probability below the first is lost beside 1, and the exponential of the second is zero.
_NEGLIGIBLE = -40.0
_NOTHING = -800.0


@dataclass(frozen=True)
class Continuous:
    """The distribution with cdf G(δ (u − η) + s)^α, whose q-quantile is η. Without a free α it is RPGJSB2."""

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

    def _is_far(self, logcdf: Tensor) -> Tensor:
        """Where log G may round to zero, while 1 − G^α is α (1 − G) to the last digit."""
        return (logcdf > -math.exp(_NEGLIGIBLE)) & (logcdf > -math.exp(_NEGLIGIBLE) * self.alpha)

    def _far_logsf(self, u: Tensor) -> Tensor:
        return self.log_alpha + self.kernel.logs(self.ops, -self.standardise(u))[0]

    def logsf(self, u: Tensor) -> Tensor:
        ops = self.ops
        logcdf = self.logcdf(u)
        far = self._is_far(logcdf)
        if not ops.may_hold(far):
            return log1mexp(ops, logcdf)
        return ops.where(far, self._far_logsf(u), log1mexp(ops, ops.where(far, -1.0, logcdf)))

    def log_between(
        self, ends: tuple[Tensor, Tensor], logcdfs: tuple[Tensor, Tensor], opened: tuple[Tensor, Tensor]
    ) -> Tensor:
        """The log probability of an interval, log(F(b) − F(a)), given its ends, log F at each, and which are open."""
        ops = self.ops
        open_below, open_above = opened
        # F(b) − F(a) = F(b) (1 − F(a) / F(b)), and far up the tail S(a) (1 − S(b) / S(a)).
        larger = ops.where(open_above, 0.0, logcdfs[1])
        log_ratio = logcdfs[0] - larger
        far = self._is_far(logcdfs[0]) & ~open_below
        if ops.may_hold(far):
            above_a, above_b = map(self._far_logsf, ends)
            larger = ops.where(far, above_a, larger)
            log_ratio = ops.where(far, ops.where(open_above, _NOTHING, above_b - above_a), log_ratio)
        return larger + log1mexp(ops, ops.where(open_below, _NOTHING, log_ratio))

    def ppf_of_log(self, log_p: Tensor) -> Tensor:
        return self.eta + (self.kernel.ppf_of_log(self.ops, log_p / self.alpha) - self.shift) / self.delta

    def quartile_range(self) -> Tensor:
        """The interquartile range."""
        return self.ppf_of_log(math.log(0.75)) - self.ppf_of_log(math.log(0.25))


def inside(ops: Ops, y: Tensor) -> Tensor:
    """Draws that rounded to a limit, moved just within it."""
    return ops.where(y < SMALLEST, SMALLEST, ops.where(y > LARGEST, LARGEST, y))
