"""NUTS and find_MAP beside plain PyMC: the same model and priors, written directly with `pm.CustomDist`."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import bayes_pjsb as pj
from bayes_pjsb.bayes.sampling import quietly
from benchmarks.data import FORMULA, real_models, simulated
from benchmarks.timing import race, show

SEEDS = (1, 2, 3)


def _logistic(u: Any, eta: Any, log_delta: Any, log_alpha: Any, q: float) -> Any:
    alpha = pt.exp(log_alpha)
    t = pt.exp(log_delta) * (u - eta) + pt.log(q) / alpha - pt.log1mexp(pt.log(q) / alpha)
    return log_delta + log_alpha - alpha * pt.softplus(-t) - pt.softplus(t)


def _normal(u: Any, eta: Any, log_delta: Any, log_alpha: Any, q: float) -> Any:
    alpha, kernel = pt.exp(log_alpha), pm.Normal.dist()
    t = pt.exp(log_delta) * (u - eta) + np.sqrt(2) * pt.erfinv(2 * q ** (1 / alpha) - 1)
    return log_delta + log_alpha + (alpha - 1) * pm.logcdf(kernel, t) + pm.logp(kernel, t)


def plain_model(model: pj.Model) -> pm.Model:
    """With centred covariates and the link applied to the data beforehand, as a capable user would."""
    mu, sigma = np.array([prior.normal for _, prior in model._spec.priors.terms]).T
    with pm.Model() as plain:
        predictors = []
        for block, part in (("beta", "quantile"), ("nu", "dispersion")):
            matrix, where = model._spec.design.parts[part].matrix, model._spec.layout.slices[block]
            centred = np.column_stack([matrix[:, 0], matrix[:, 1:] - matrix[:, 1:].mean(axis=0)])
            predictors.append(centred @ pm.Normal(block, mu[where], sigma[where]))
        log_alpha = pm.Normal("log_alpha", mu[-1], sigma[-1])
        logp = {"logistic": _logistic, "normal": _normal}[model.kernel]
        pm.CustomDist(
            "u", *predictors, log_alpha, model.q, logp=logp, observed=model._spec.problem.observed.u[0]
        )
    return plain


@contextmanager
def sampler_clock() -> Iterator[list[float]]:
    """Collects the CPU seconds spent inside nutpie's sampler, which leaves out compilation."""
    real, seconds = nutpie.sample, []

    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.process_time()
        trace = real(*args, **kwargs)
        seconds.append(time.process_time() - start)
        return trace

    with mock.patch.object(nutpie, "sample", timed):
        yield seconds


def _our_ess(model: pj.Model, seed: int) -> float:
    return min(
        found[1].min() for found in model.sample(random_seed=seed, progressbar=False)._chains.mixing.values()
    )


def _plain_ess(model: pj.Model, seed: int) -> float:
    idata = pm.sample(
        1000,
        tune=1000,
        chains=4,
        model=plain_model(model),
        nuts_sampler="nutpie",
        random_seed=seed,
        progressbar=False,
    )
    ess = az.ess(idata)
    return min(float(ess[name].min()) for name in ("beta", "nu", "log_alpha"))


def _rates(run: Callable[[pj.Model, int], float], model: pj.Model) -> np.ndarray:
    """The median of the least bulk ESS per CPU second, without compilation and with it."""
    rates = []
    for seed in SEEDS:
        with sampler_clock() as inside, quietly():
            start = time.process_time()
            ess = run(model, seed)
            rates.append([ess / inside[0], ess / (time.process_time() - start)])
    return np.median(rates, axis=0)


def nuts() -> None:
    for (name, model), kernel in itertools.product(real_models().items(), ("logistic", "normal")):
        ours, theirs = (_rates(run, model.replace(kernel=kernel)) for run in (_our_ess, _plain_ess))
        for j, kind in enumerate(("sampling", "compiled too")):
            show(
                f"NUTS, {name}, {kernel}, {kind}: ESS rate over plain",
                ours[j] / theirs[j],
                detail=f"{ours[j]:.0f} against {theirs[j]:.0f} a second",
            )


def find_map() -> None:
    def plain(model: pj.Model) -> np.ndarray:
        with plain_model(model), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pm.find_hessian(pm.find_MAP(progressbar=False))

    for kernel in ("logistic", "normal"):
        models = (
            pj.Model(FORMULA, simulated(500, kernel, seed), kernel=kernel, q=0.3 + seed / 50)
            for seed in itertools.count()
        )
        seconds = race(
            {"ours": lambda m=models: next(m).find_MAP().bse, "plain": lambda m=models: plain(next(m))}, 3
        )
        show(
            f"A further find_MAP, {kernel}: speed-up over plain PyMC",
            seconds["plain"] / seconds["ours"],
            detail=f"{seconds['ours']:.2f} s against {seconds['plain']:.2f}",
        )
