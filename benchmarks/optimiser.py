"""Does a slow many-start optimiser find a better interior maximum than `fit(method="ml")`?

python -m benchmarks.optimiser
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import optimize

import bayes_pjsb as pj
from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.likelihood import evaluate
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.search.starts import starts
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.parameters import LOG_ALPHA

STARTS = 12
ONE = np.zeros(1, dtype=int)


def random_model(seed: int) -> pj.Model:
    """The true kernel is random too, so most fits are misspecified."""
    rng = np.random.default_rng(seed)
    n, q = int(np.exp(rng.uniform(np.log(100), np.log(1000)))), rng.uniform(0.05, 0.95)
    data = pd.DataFrame(
        {"a": rng.normal(size=n), "b": rng.exponential(size=n), "c": rng.uniform(size=n) < 0.3}
    )
    x, z = (list(rng.choice(list(data), rng.integers(least, 4), replace=False)) for least in (1, 0))
    eta = rng.normal(0, 0.7) + data[x].to_numpy(float) @ rng.normal(0, 0.3, len(x))
    log_delta = rng.uniform(0.5, 2.5) + data[z].to_numpy(float) @ rng.normal(0, 0.2, len(z))
    link, kernel = rng.choice(list(LINKS)), rng.choice(list(KERNELS))
    truth = pj.rpgjsb1(
        eta=eta, delta=np.exp(log_delta), alpha=np.exp(rng.normal(0, 0.7)), q=q, kernel=kernel, link=link
    )
    data["y"] = truth.rvs(random_state=rng)
    formula = f"y ~ {' + '.join(x)} | {' + '.join(z) or 1}"
    return pj.Model(formula, data, q=q, link=link, family=rng.choice(["rpgjsb1", "rpgjsb2"], p=[0.75, 0.25]))


def is_interior_maximum(problem: Problem, theta: Array) -> bool:
    _, (score,), (information,) = evaluate(problem, theta[None], ONE)
    if not np.isfinite(information).all():
        return False
    values, vectors = np.linalg.eigh(information)
    if values[0] <= 0:
        return False
    inside = not problem.family.free_alpha or LOG_ALPHA.limits[0] < theta[-1] < LOG_ALPHA.limits[1]
    step = vectors @ (score @ vectors / values)
    return bool(
        inside and step @ score < 1e-6 and np.abs(step[problem.layout.slices["nu"].start :]).max() < 0.01
    )


def best_interior(problem: Problem, rng: np.random.Generator) -> float:
    """SciPy's BFGS from scattered starts, on the package's likelihood and score."""

    def loss(theta: Array) -> tuple[float, Array]:
        (value,), (score,), _ = evaluate(problem, theta[None], ONE)
        return (-value, -score) if np.isfinite([value, *score]).all() else (1e300, np.zeros_like(score))

    slices, best = problem.layout.slices, -np.inf
    scale = np.full(problem.layout.size, 0.5)
    scale[slices["beta"]] = np.subtract(*np.quantile(problem.response.middle, [0.75, 0.25])) / 2
    scale[slices["nu"].stop :] = 2.0
    for centre in rng.choice(starts(problem)[0], STARTS):
        found = optimize.minimize(loss, rng.normal(centre, scale), jac=True, options={"maxiter": 300})
        if -found.fun > best and is_interior_maximum(problem, found.x):
            best = -found.fun
    return best


def compare(seed: int) -> list[dict[str, object]]:
    rows = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for kernel in KERNELS:
            fit = random_model(seed).replace(kernel=kernel).fit("ml")
            ours = evaluate(fit.state.problem, (fit.state.problem.factor @ fit.theta)[None], ONE).value[0]
            theirs = best_interior(fit.state.problem, np.random.default_rng(seed))
            verdict = {
                "converged": fit.converged,
                "starts disagree": fit.maxima > 1,
                "beaten": theirs > ours + 1e-5,
            }
            rows.append({"seed": seed, "kernel": kernel, **verdict})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=1000)
    with ProcessPoolExecutor() as pool:
        found = pool.map(compare, range(parser.parse_args().designs), chunksize=10)
        table = pd.DataFrame([row for rows in found for row in rows])
    print(table.drop(columns="seed").groupby("kernel").sum())
    print("Beaten:", table[table["beaten"]].groupby("kernel")["seed"].agg(list).to_dict())
