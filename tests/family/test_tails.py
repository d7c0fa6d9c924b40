"""Both tails of every distribution, against the formulas evaluated by mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import bayes_pjsb as pj
from tests.samples import KERNEL_LINKS

mp = mpmath.mp.clone()
mp.dps = 60


def normal_ppf(p):
    if p > 0.5:
        return -normal_ppf(1 - p)
    t = mp.mpf(special.ndtri_exp(float(mp.log(p))))
    # Each Newton step on the log cdf doubles SciPy's digits.
    for _ in range(3):
        t -= (mp.log(mp.ncdf(t)) - mp.log(p)) * mp.ncdf(t) / mp.npdf(t)
    return t


def normal_cdf(t):
    # mpmath's own overflows far out, where the first term of the asymptotic series has every digit.
    return mp.ncdf(t) if abs(t) < 1e30 else (t > 0) - mp.npdf(t) / t


# The cdf, density and quantile function of each kernel, and of the distribution that each link inverts.
LAWS = {
    "normal": (normal_cdf, mp.npdf, normal_ppf),
    "logistic": (
        lambda t: 1 / (1 + mp.exp(-t)),
        lambda t: mp.sech(t / 2) ** 2 / 4,
        lambda p: mp.log(p / (1 - p)),
    ),
    "cauchy": (
        lambda t: mp.atan2(1, -t) / mp.pi,
        lambda t: 1 / (mp.pi * (1 + t * t)),
        lambda p: -mp.cot(mp.pi * p),
    ),
    "loglog": (
        lambda u: mp.exp(-mp.exp(-u)),
        lambda u: mp.exp(-u - mp.exp(-u)),
        lambda y: -mp.log(-mp.log(y)),
    ),
    "cloglog": (
        lambda u: -mp.expm1(-mp.exp(u)),
        lambda u: mp.exp(u - mp.exp(u)),
        lambda y: mp.log(-mp.log1p(-y)),
    ),
}
LAWS |= {"logit": LAWS["logistic"], "probit": LAWS["normal"], "cauchit": LAWS["cauchy"]}


class Exact:
    def __init__(self, kernel, link, psi, delta, q, alpha):
        (self.G, self.g, self.G_inverse), (self.Q_inverse, self.Q_density, self.Q) = LAWS[kernel], LAWS[link]
        self.alpha = -mp.log(q, 2) if alpha is None else mp.mpf(alpha)
        self.eta, self.delta = self.Q(mp.mpf(psi)), mp.mpf(delta)
        self.shift = self.G_inverse(q ** (1 / self.alpha))

    def logs(self, y):
        """Of the density, the cdf and the survival function."""
        u = self.Q(mp.mpf(y))
        t = self.delta * (u - self.eta) + self.shift
        log_G = mp.log(self.G(t)) if t < 0 else mp.log1p(-self.G(-t))
        logcdf = self.alpha * log_G
        logsf = mp.log1p(-mp.exp(logcdf)) if logcdf < -1 else mp.log(-mp.expm1(logcdf))
        logpdf = (self.alpha - 1) * log_G + mp.log(self.g(t) * self.alpha * self.delta / self.Q_density(u))
        return float(logpdf), float(logcdf), float(logsf)

    def quantile(self, log_p):
        log_root = log_p / self.alpha
        t = self.G_inverse(mp.exp(log_root)) if log_root < -1 else -self.G_inverse(-mp.expm1(log_root))
        # Beyond ±700 the Gumbel links have long since reached 0 or 1, and their double exponential is too large.
        u = self.eta + (t - self.shift) / self.delta
        return float(self.Q_inverse(max(min(u, 700), -700) if self.Q in GUMBEL else u))


GUMBEL = (LAWS["loglog"][2], LAWS["cloglog"][2])


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


# No alpha stands for RPGJSB2.
PARAMETERS = st.fixed_dictionaries(
    {
        "psi": st.floats(0.01, 0.99),
        "delta": powers(-1, 1.5),
        "q": st.floats(0.01, 0.99),
        "alpha": st.none() | powers(-1, 1.5),
    }
)
every_law = pytest.mark.parametrize(("kernel", "link"), KERNEL_LINKS)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)


def both(kernel, link, parameters):
    given = {name: value for name, value in parameters.items() if value is not None}
    frozen = (pj.rpgjsb1 if "alpha" in given else pj.rpgjsb2)(**given, kernel=kernel, link=link)
    return frozen, Exact(kernel, link, **parameters)


@every_law
@seeded
@given(PARAMETERS, powers(-100, -1), powers(-15, -1))
def test_log_density_and_log_probabilities(kernel, link, parameters, low, high):
    frozen, exact = both(kernel, link, parameters)
    for y in (low, 1 - high):
        logpdf, logcdf, logsf = exact.logs(y)
        assert frozen.logpdf(y) == pytest.approx(logpdf, rel=1e-9, abs=1e-9)
        # Relative even next to zero, where a log probability is minus the other tail.
        np.testing.assert_allclose(
            [frozen.logcdf(y), frozen.logsf(y)], [logcdf, logsf], rtol=1e-9, atol=1e-300
        )


@every_law
@seeded
@given(PARAMETERS, powers(-20, -1), powers(-15, -1))
def test_quantiles(kernel, link, parameters, low, high):
    frozen, exact = both(kernel, link, parameters)
    found = frozen.ppf(low), frozen.ppf(1 - high), frozen.isf(low)
    for value, log_p in zip(found, (mp.log(low), mp.log(1 - high), mp.log1p(-low)), strict=True):
        expected = exact.quantile(log_p)
        # Relative to the distance from the nearer limit, as far as a double can hold it.
        assert abs(value - expected) <= 1e-9 * min(expected, 1 - expected) + 2 * np.spacing(expected) + 1e-300
