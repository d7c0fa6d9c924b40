"""Counts out of trials: coverage, and speed and held-out scores beside glmmTMB's beta-binomial.

python -m benchmarks.counts [--samples 400] [section ...]

`peers` reads the folder `counts` of BAYES_PJSB_DATA, and needs Rscript with glmmTMB.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_pjsb as pj
from benchmarks.coverage import holds

FOLDER = Path(os.environ.get("BAYES_PJSB_DATA", "."), "counts")
# The terms of the quantile and of the spread.
TABLES = {"batting": ("pitcher", "pitcher"), "moths": ("ldose + late", "1"), "herds": ("period", "1")}
# Rows, kernel, the median rate's logit and log δ.
DESIGNS = [
    (30, "logistic", -1.0, 1.0),
    (100, "normal", -3.0, 0.5),
    (100, "logistic", 0.0, 2.5),
    (300, "logistic", -1.0, 1.0),
]


def simulated(
    rows: int, kernel: str, level: float, log_delta: float, seed: int
) -> tuple[pd.DataFrame, pj.Frozen]:
    """Trials from 1 to 500, evenly spread in their logarithm."""
    rng = np.random.default_rng([seed, rows])
    x = rng.normal(size=rows)
    n = np.exp(rng.uniform(0, np.log(501), rows)).astype(int)
    truth = pj.rpgjsb1(eta=level + 0.4 * x, delta=np.exp(log_delta), alpha=1.2, kernel=kernel)
    rate = truth.rvs(random_state=rng)
    return pd.DataFrame({"k": rng.binomial(n, rate), "n": n, "x": x, "rate": rate}), truth


def _covered(design: tuple, seed: int) -> dict[str, float]:
    data, truth = simulated(*design, seed)
    fit = pj.Model("k ~ x", data, trials="n", kernel=design[1]).fit()
    ends = fit.conf_int()
    rates = fit.rates()
    few = (data["n"] <= 5).to_numpy()
    return {
        "intercept": holds(ends.loc["beta[Intercept]"], design[2]),
        "slope": holds(ends.loc["beta[x]"], 0.4),
        "nu": holds(ends.loc["nu[Intercept]"], design[3]),
        "q = 0.9": holds(fit.predict(q=0.9), truth.ppf(0.9)),
        "true rates": holds(rates, data["rate"].to_numpy()),
        "of n ≤ 5": holds(rates[few], data["rate"].to_numpy()[few]),
        "ranks": data["rate"].rank(ascending=False).between(rates["rank_lower"], rates["rank_upper"]).mean(),
    }


def coverage(samples: int) -> None:
    for design in DESIGNS:
        table = pd.DataFrame(_covered(design, seed) for seed in range(samples)).astype(float)
        print(design, (100 * table.mean()).round(1).to_dict(), flush=True)


def _beside_glmmtmb(data: pd.DataFrame, terms: str, spread: str) -> dict[str, float]:
    data["fold"] = np.random.default_rng(0).permutation(len(data)) % 5

    def fit(rows: pd.DataFrame) -> pj.Fit:
        found = pj.Model(f"k ~ {terms} | {spread}", rows, trials="n").fit()
        found.conf_int()
        return found

    seconds = min(timeit.repeat(lambda: fit(data), timer=time.process_time, number=1, repeat=4))
    folds = data.groupby("fold")
    score = sum(fit(data.drop(test.index)).distribution(test).logpmf(test["k"]).sum() for _, test in folds)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), Path(folder, "data.csv"), terms, spread]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    peer_seconds, peer_score = map(float, printed.split()[-2:])
    return {
        "CPU seconds": seconds,
        "times as fast": peer_seconds / seconds,
        "log score": score / len(data),
        "glmmTMB's": peer_score,
    }


def peers(_samples: int) -> None:
    found = {
        name: _beside_glmmtmb(pd.read_csv(FOLDER / f"{name}.csv").query("n > 0"), *terms)
        for name, terms in TABLES.items()
    }
    found["10,000 simulated"] = _beside_glmmtmb(simulated(10_000, "logistic", -1.0, 1.0, 0)[0], "x", "x")
    print(pd.DataFrame(found).T.round(4))


def large(_samples: int) -> None:
    data = simulated(100_000, "logistic", -1.0, 1.0, 0)[0]
    start = time.process_time()
    pj.Model("k ~ x | x", data, trials="n").fit().conf_int()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"100,000 counts: {time.process_time() - start:.1f} CPU seconds, and a peak of {peak:.2f} GB")


if __name__ == "__main__":
    sections = {"large": large, "peers": peers, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for section in options.sections:
        sections[section](options.samples)
