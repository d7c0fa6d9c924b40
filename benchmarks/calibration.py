"""Simulation-based calibration of `sample()` (Talts et al., 2018).

Parameters are drawn from fixed priors and data from them. If the posterior is right, the rank of each true
value among its draws is uniform.

python -m benchmarks.calibration
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import bayes_pjsb as pj
from bayes_pjsb.family.parameters import FAMILIES, LOG_ALPHA

CASES, Q, BINS = 60, 0.25, 10
# The mean and SD of each normal prior.
PRIORS = {"beta[Intercept]": (0, 1), "beta[x]": (0, 0.5), "nu[Intercept]": (1, 0.5), "nu[x]": (0, 0.3)}


def ranks(family: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    priors = PRIORS | ({"log_alpha": (0, 0.7)} if LOG_ALPHA in FAMILIES[family] else {})
    truth = pd.Series({name: rng.normal(*prior) for name, prior in priors.items()})
    x, (a, b, c, d, *log_alpha) = rng.normal(1, 1, CASES), truth
    shape = {"alpha": np.exp(log_alpha[0])} if log_alpha else {}
    y = getattr(pj, family)(eta=a + b * x, delta=np.exp(c + d * x), q=Q, **shape).rvs(random_state=rng)
    chosen = {name: pj.Prior("Normal", mu=mu, sigma=sigma) for name, (mu, sigma) in priors.items()}
    model = pj.Model("y ~ x | x", {"y": y, "x": x}, q=Q, family=family, priors=chosen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = model.sample(500, 500, 2, rng, progressbar=False, cores=1)
    # Thinned to 99 nearly independent draws, so that the ranks run from 0 to 99.
    return {**(posterior.draws[::10][:99] < truth).sum(), "divergent": posterior.state.chains.divergences > 0}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    for number, family in enumerate(FAMILIES):
        seeds = range(number * options.datasets, (number + 1) * options.datasets)
        with ProcessPoolExecutor(options.workers) as pool:
            table = pd.DataFrame(pool.map(partial(ranks, family), seeds))
        print(f"{family}: {len(table)} data sets, {table.pop('divergent').sum()} with a divergence")
        for name, column in table.items():
            counts = np.bincount(column // (100 // BINS), minlength=BINS)
            print(
                f"  {name:16} ranks by tenth {counts}  chi-square p = {stats.chisquare(counts).pvalue:.2f}",
                flush=True,
            )
