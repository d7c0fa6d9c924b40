"""How often each kind of 95% interval holds the true value.

python -m benchmarks.coverage
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import bayes_pjsb as pj
from bayes_pjsb.family.frozen import Frozen

CASES, CLUSTERS = 400, 50
TRUTH = pd.Series(
    {"beta[Intercept]": -0.5, "beta[x]": 0.4, "nu[Intercept]": 1.0, "nu[x]": 0.2, "log_alpha": 0.3}
)
NEW = {"x": [1.0]}


def law(x: np.ndarray | float) -> Frozen:
    a, b, c, d, log_alpha = TRUTH
    return pj.rpgjsb1(eta=a + b * x, delta=np.exp(c + d * x), alpha=np.exp(log_alpha))


def holds(table: pd.DataFrame, truth: object) -> float:
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def replicate(seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    rng = np.random.default_rng(seed)
    x = rng.normal(size=CASES)
    y = law(x).rvs(random_state=rng)
    model = pj.Model("y ~ x | x", {"y": y, "x": x})
    fit = model.fit()
    effect = np.mean(law(x + 1e-5).ppf(0.9) - law(x - 1e-5).ppf(0.9)) / 2e-5
    found = {
        "Wald": holds(fit.conf_int(), TRUTH),
        "Wald at the MAP": holds(model.fit("map").conf_int(), TRUTH),
        "profile": holds(fit.conf_int(method="profile"), TRUTH),
        "robust": holds(model.fit(cov="robust").conf_int(), TRUTH),
        "predict, q = 0.9": holds(fit.predict(NEW, q=0.9), law(1.0).ppf(0.9)),
        "exceedance": holds(fit.exceedance(0.6, NEW), law(1.0).sf(0.6)),
        "marginal effect, q = 0.9": holds(fit.marginal_effects(0.9), effect),
    }

    at_one, share = rng.uniform(size=CASES) < expit(x / 2 - 1.5), expit(-1.0)
    inflated = pj.Model("y ~ x | x | x", {"y": np.where(at_one, 1, y), "x": x}).fit()
    found["predict with a point mass"] = holds(inflated.predict(NEW), law(1.0).ppf(0.5 / (1 - share)))
    found["exceedance with a point mass"] = holds(
        inflated.exceedance(0.6, NEW), 1 - (1 - share) * law(1.0).cdf(0.6)
    )

    # A Gaussian copula ties the cases of a cluster together and leaves each one's law as it was.
    g = np.arange(CASES) % CLUSTERS
    x, noise = (np.sqrt(0.5) * (rng.normal(size=CLUSTERS)[g] + rng.normal(size=CASES)) for _ in range(2))
    clustered = pj.Model("y ~ x | x", {"y": law(x).ppf(ndtr(noise)), "x": x})
    found["cluster, on clustered data"] = holds(clustered.fit(cov="cluster", groups=g).conf_int(), TRUTH)
    found["Wald, on clustered data"] = holds(clustered.fit().conf_int(), TRUTH)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(replicate, range(parser.parse_args().replicates), chunksize=20))
    print(pd.DataFrame({"coverage": table.mean(), "Monte Carlo error": table.sem()}).round(3))
