"""Each case's log-likelihood with its first two derivatives by the linear predictors, in closed form.

With z = δ (u − η) and t = z + s, the likelihood depends on the predictors in three ways: by a shift σ of t,
by a stretch ν = log δ of z, and by λ = log α at a fixed t. An exact value and an interval each give the
derivatives by those three, and one chain rule takes them to the predictors.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.family.density import Continuous
from bayes_pjsb.family.distribution import Distribution
from bayes_pjsb.family.ops import NUMPY
from bayes_pjsb.family.parameters import BETA, LOG_ALPHA, NU, POINT_MASSES


class Derivatives(NamedTuple):
    """Each case's log-likelihood, score and Hessian, by the parameters' names.

    `second` has each pair once, and leaves out those that do not interact.
    """

    value: Array
    first: dict[str, Array]
    second: dict[tuple[str, str], Array]

    def times(self, weights: Array | None) -> "Derivatives":
        if weights is None:
            return self
        first = {name: weights * slope for name, slope in self.first.items()}
        second = {pair: weights * curvature for pair, curvature in self.second.items()}
        return Derivatives(weights * self.value, first, second)

    def by_pair(self, a: str, b: str) -> Array | float:
        """The second derivative by two predictors, in either order."""
        return self.second.get((a, b), self.second.get((b, a), 0.0))

    def ordered_pairs(self) -> Iterator[tuple[str, str, Array]]:
        """Each second derivative that is not zero, in both orders."""
        for (a, b), value in self.second.items():
            yield a, b, value
            if a != b:
                yield b, a, value


class Partials(NamedTuple):
    """The log-likelihood l and its partial derivatives by σ (s), ν (n) and λ (a)."""

    value: Array
    s: Array
    n: Array
    ss: Array
    sn: Array
    nn: Array
    a: Array
    aa: Array
    sa: Array
    na: Array

    def where(self, rows: Array, other: "Partials") -> "Partials":
        """These partial derivatives in the rows of a mask, and the other's elsewhere."""
        return Partials(*(np.where(rows, *pair) for pair in zip(self, other, strict=True)))


def of_density(continuous: Continuous, u: Array) -> Partials:
    """The partial derivatives of the log density at u."""
    z = continuous.delta * (u - continuous.eta)
    t = z + continuous.shift
    log_G, H = continuous.kernel.logs(NUMPY, t)
    h = np.exp(H)
    dH, d2H = continuous.kernel.slopes(t, h)
    # l = log δ + log α + α log G(t) + H(t) with h = g / G, so dl/dt = α h + H′, and h′ = h H′.
    alpha_h = continuous.alpha * h
    log_F = continuous.alpha * log_G
    dl_dt = alpha_h + dH
    d2l_dt2 = alpha_h * dH + d2H
    # dt/dν = z, and so is d²t/dν².
    sn = z * d2l_dt2
    value = continuous.log_delta + continuous.log_alpha + log_F + H
    return Partials(
        value,
        s=dl_dt,
        n=1 + z * dl_dt,
        ss=d2l_dt2,
        sn=sn,
        nn=z * (dl_dt + sn),
        a=1 + log_F,
        aa=log_F,
        sa=alpha_h,
        na=z * alpha_h,
    )


def of_range(continuous: Continuous, ends: tuple[Array, Array], opened: tuple[Array, Array]) -> Partials:
    """The partial derivatives of the log probability between two ends, each of which may be open instead."""
    z = [continuous.delta * (end - continuous.eta) for end in ends]
    t = [each + continuous.shift for each in z]
    log_G, H = zip(*(continuous.kernel.logs(NUMPY, each) for each in t), strict=True)
    log_F = [continuous.alpha * each for each in log_G]
    value = continuous.log_between(ends, (log_F[0], log_F[1]), opened)

    # l = log P with P = F(b) − F(a). At an end, dF/dt = F α h =: r P and d²F/dt² = r P (α h + H′).
    r = []
    r_slope = []
    for end in range(2):
        h = np.exp(H[end])
        r.append(np.exp(np.where(opened[end], -np.inf, continuous.log_alpha + log_F[end] + H[end] - value)))
        r_slope.append(r[end] * (continuous.alpha * h + continuous.kernel.slopes(t[end], h)[0]))
    rz = [r[end] * z[end] for end in range(2)]
    rz_slope = [r_slope[end] * z[end] for end in range(2)]
    s = r[1] - r[0]
    n = rz[1] - rz[0]
    # l″ = P″ / P − l′ l′.
    ss = r_slope[1] - r_slope[0] - s * s
    sn = rz_slope[1] - rz_slope[0] - s * n
    nn = rz_slope[1] * z[1] - rz_slope[0] * z[0] + n - n * n

    # log F is proportional to α, and l = log F(b) + log(1 − exp(−d)) with d = log F(b) − log F(a).
    log_Fb = np.where(opened[1], 0.0, log_F[1])
    d = np.where(opened[0], 700.0, np.clip(log_Fb - log_F[0], 1e-300, 700.0))
    k = d / np.expm1(d)
    a = log_Fb + k
    aa = log_Fb + k * (1 - k - d)
    # dr/dλ = r (1 + log F − dl/dλ).
    growth_a = 1 + log_F[0] - a
    growth_b = 1 - k
    sa = r[1] * growth_b - r[0] * growth_a
    na = rz[1] * growth_b - rz[0] * growth_a
    return Partials(value, s, n, ss, sn, nn, a, aa, sa, na)


def by_predictors(continuous: Continuous, p: Partials) -> Derivatives:
    """The derivatives by the linear predictors, by the chain rule from the shift, the stretch and log α."""
    beta = BETA.name
    nu = NU.name
    log_alpha = LOG_ALPHA.name
    # dσ/dη = −δ, which itself grows with ν.
    dt_deta = -continuous.delta
    first = {beta: dt_deta * p.s, nu: p.n}
    second = {(beta, beta): dt_deta * dt_deta * p.ss, (beta, nu): dt_deta * (p.s + p.sn), (nu, nu): p.nn}
    if continuous.free_log_alpha is not None:
        # α log G(s) = log q, so ds/dλ = −log q / (α h(s)) and d²s/dλ² = −ds/dλ − H′(s) (ds/dλ)².
        h = np.exp(continuous.kernel.logs(NUMPY, continuous.shift)[1])
        ds = -np.log(continuous.q) / (continuous.alpha * h)
        d2s = -ds - continuous.kernel.slopes(continuous.shift, h)[0] * ds * ds
        cross = p.sa + p.ss * ds
        first[log_alpha] = p.a + p.s * ds
        second[beta, log_alpha] = dt_deta * cross
        second[nu, log_alpha] = p.na + p.sn * ds
        second[log_alpha, log_alpha] = p.aa + (p.sa + cross) * ds + p.s * d2s
    return Derivatives(p.value, first, second)


def with_masses(
    distribution: Distribution, inner: Derivatives, at_limits: Mapping[int, Array]
) -> Derivatives:
    """The derivatives of the mixture, given those of the continuous part and the rows at each point mass."""
    if not distribution.logits:
        return inner
    _, first, second = inner.times(~np.any(list(at_limits.values()), axis=0))
    # The multinomial logit: dl/dζⱼ = [at j] − pⱼ and d²l/dζⱼdζₖ = pⱼ pₖ − [j = k] pⱼ.
    shares: dict[str, Array] = {}
    for parameter in POINT_MASSES:
        if parameter.mass in distribution.logits:
            name = parameter.name
            share = np.exp(distribution.log_mass(parameter.mass))
            first[name] = at_limits[parameter.mass] - share
            second.update({(other, name): share * shares[other] for other in shares})
            second[name, name] = share * (share - 1)
            shares[name] = share
    return Derivatives(distribution.with_masses(inner.value, at_limits), first, second)
