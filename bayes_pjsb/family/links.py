"""The links Q, which map (0, 1) onto the real line."""

import math
from dataclasses import dataclass

from bayes_pjsb.family.kernels import CAUCHY, LOG_ROOT_2PI, NORMAL, Kernel
from bayes_pjsb.family.ops import Formula, Ops, Tensor


@dataclass(frozen=True)
class Link:
    """An increasing map Q from (0, 1) onto the real line, with its inverse and log Q′."""

    name: str
    forward: Formula
    inverse: Formula
    log_slope: Formula


def _quantile_function(name: str, kernel: Kernel, log_slope: Formula) -> Link:
    return Link(
        name,
        forward=lambda ops, y: kernel.ppf_of_log(ops, ops.log(y)),
        inverse=lambda ops, u: ops.exp(kernel.logs(ops, u)[0]),
        log_slope=log_slope,
    )


def _probit_log_slope(ops: Ops, y: Tensor) -> Tensor:
    return LOG_ROOT_2PI + 0.5 * ops.ndtri_exp(ops.log(y)) ** 2


def _cauchit_log_slope(ops: Ops, y: Tensor) -> Tensor:
    # Q′ = π / sin²(πy), and the sine is 2 v / (1 + v²) for the tangent v of half the angle.
    v = ops.tan(0.5 * math.pi * ops.where(y < 0.5, y, 1 - y))
    return math.log(math.pi / 4) + 2 * (ops.log1p(v * v) - ops.log(v))


LINKS = {
    link.name: link
    for link in (
        Link(
            "logit",
            forward=lambda ops, y: ops.log(y) - ops.log1p(-y),
            inverse=lambda ops, u: ops.expit(u),
            log_slope=lambda ops, y: -ops.log(y) - ops.log1p(-y),
        ),
        _quantile_function("probit", NORMAL, _probit_log_slope),
        _quantile_function("cauchit", CAUCHY, _cauchit_log_slope),
        Link(
            "loglog",
            forward=lambda ops, y: -ops.log(-ops.log(y)),
            inverse=lambda ops, u: ops.exp(-ops.exp(-u)),
            log_slope=lambda ops, y: -ops.log(y) - ops.log(-ops.log(y)),
        ),
        Link(
            "cloglog",
            forward=lambda ops, y: ops.log(-ops.log1p(-y)),
            inverse=lambda ops, u: -ops.expm1(-ops.exp(u)),
            log_slope=lambda ops, y: -ops.log1p(-y) - ops.log(-ops.log1p(-y)),
        ),
    )
}
