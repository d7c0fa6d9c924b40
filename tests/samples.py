"""Simulated tables, and a likelihood built from SciPy alone to check the package against."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import bayes_pjsb as pj
from bayes_pjsb.estimation.search.optimum import objective_of
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.parameters import FAMILIES

KERNEL_LINKS = list(itertools.product(KERNELS, LINKS))
FAMILY_KERNELS = list(itertools.product(FAMILIES, KERNELS))

SCIPY_KERNELS = {"normal": stats.norm, "logistic": stats.logistic, "cauchy": stats.cauchy}
# Each link is the quantile function of one of these.
SCIPY_LINKS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cauchit": stats.cauchy,
    "loglog": stats.gumbel_r,
    "cloglog": stats.gumbel_l,
}


def simulate(n=200, seed=0, kernel="logistic", link="logit", q=0.5, alpha=1.0):
    """Columns y, x, z and g, with beta = (-0.3, 0.4, 0.2 for level b) and nu = (2, 0.3)."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.uniform(-1, 1, n), "g": rng.choice(list("abc"), n)}
    )
    eta = -0.3 + 0.4 * data["x"] + 0.2 * (data["g"] == "b")
    y = pj.rpgjsb1(eta=eta, delta=np.exp(2 + 0.3 * data["z"]), alpha=alpha, q=q, kernel=kernel, link=link)
    return data.assign(y=y.rvs(random_state=rng).clip(1e-6, 1 - 1e-6))


def with_limits(n=400, seed=0):
    """A score from 0 to 100 that is often exactly at each limit."""
    data = simulate(n, seed)
    chance = np.random.default_rng(seed + 1).uniform(size=n)
    y = np.where(chance < 0.12, 0, np.where(chance > 0.8 - 0.1 * np.tanh(data["x"]), 100, 100 * data["y"]))
    return data.assign(y=y)


def scipy_logpdf(y, eta, log_delta, alpha, q, kernel, link):
    G, Q = SCIPY_KERNELS[kernel], SCIPY_LINKS[link]
    u = Q.ppf(y)
    t = np.exp(log_delta) * (u - eta) + G.ppf(q ** (1 / alpha))
    return log_delta + np.log(alpha) + (alpha - 1) * G.logcdf(t) + G.logpdf(t) - Q.logpdf(u)


def scipy_cases(model, theta, y=None, scale=1.0):
    """Each case's log-likelihood for a model of 'y ~ x | z', with its predictors times `scale`."""
    data = model.data
    alpha = np.exp(theta[4]) if model.family == "rpgjsb1" else -np.log2(model.q)
    eta, log_delta = theta[0] + theta[1] * data["x"].to_numpy(), theta[2] + theta[3] * data["z"].to_numpy()
    y = data["y"].to_numpy() if y is None else y
    return scipy_logpdf(y, scale * eta, scale * log_delta, alpha, model.q, model.kernel, model.link)


def objective_at(model, theta, nodes=1):
    """The package's log-likelihood, score and information at any θ, in the user's units."""
    spec = model.spec
    problem = replace(spec.problem, nodes=nodes)
    (value,), (score,), (information,) = objective_of(problem)(
        (problem.whiten(theta))[None], np.zeros(1, dtype=int)
    )
    return (
        value + spec.total_log_jacobian(),
        problem.factor.T @ score,
        problem.factor.T @ information @ problem.factor,
    )


def grouped(groups=60, size=5, seed=0, sd=0.5, slope_sd=0.0, **options):
    """Columns y, x, z, g and h, with beta = (-0.3, 0.4), nu = 1.2 and effects of g. h crosses g, and has none."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    eta = -0.3 + sd * rng.normal(size=groups)[g] + (0.4 + slope_sd * rng.normal(size=groups)[g]) * x
    y = pj.rpgjsb1(eta=eta, delta=np.exp(1.2), **{"alpha": 1.0, **options}).rvs(random_state=rng)
    return pd.DataFrame(
        {
            "y": y.clip(1e-6, 1 - 1e-6),
            "x": x,
            "z": rng.uniform(-1, 1, len(g)),
            "g": g,
            "h": rng.integers(7, size=len(g)),
        }
    )


def with_state(result, **changes):
    """The result with some of what it holds changed."""
    return replace(result, state=replace(result.state, **changes))
