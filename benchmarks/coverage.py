"""How often each kind of 95% interval holds the true value.

python -m benchmarks.coverage
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

import bayes_pjsb as pj
from bayes_pjsb.family.frozen import Frozen

CASES, CLUSTERS, GROUP_SD = 400, 50, 0.5
TRUTH = pd.Series(
    {"beta[Intercept]": -0.5, "beta[x]": 0.4, "nu[Intercept]": 1.0, "nu[x]": 0.2, "log_alpha": 0.3}
)
NEW, POINTS = {"x": [1.0]}, np.array([1.0, 0.0, -0.5, -1.5])
GRID = ndtri((np.arange(500) + 0.5) / 500)


def true(x: np.ndarray | float, effect: np.ndarray | float = 0.0) -> Frozen:
    a, b, c, d, log_alpha = TRUTH
    return pj.rpgjsb1(eta=a + b * x + effect, delta=np.exp(c + d * x), alpha=np.exp(log_alpha))


def holds(table: pd.DataFrame | pd.Series, truth: object) -> float:
    return float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))


def _plain(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    model = pj.Model("y ~ x | x", {"y": y, "x": x, "high": x > 0})
    fit, slopes = model.fit(), (true(x + 1e-5).ppf(0.9) - true(x - 1e-5).ppf(0.9)) / 2e-5
    means, quantiles = true(POINTS).mean(), true(POINTS).ppf(0.9)
    a, b, c, d = ({"x": [value]} for value in POINTS)
    grid = np.linspace(x.min(), x.max(), 60)
    mean_slope = np.interp(x, grid, np.gradient(true(grid).mean(), grid)).mean()
    # Given a fit, each new case lies below its predicted quantile with a chance that the truth gives.
    fresh = {"x": rng.normal(size=CASES)}
    fresh["y"] = true(fresh["x"]).rvs(random_state=rng)
    below = true(GRID).cdf(fit.distribution({"x": GRID}).ppf(0.9)).mean()
    test = fit.wald_test(f"beta[x] = {TRUTH['beta[x]']}, nu[x] = {TRUTH['nu[x]']}")
    return {
        "Wald": holds(fit.conf_int(), TRUTH),
        "Wald at the MAP": holds(model.fit("map").conf_int(), TRUTH),
        "profile": holds(fit.conf_int(method="profile"), TRUTH),
        "robust": holds(model.fit(cov="robust").conf_int(), TRUTH),
        "lincom": holds(fit.lincom("beta[x] - 2 * nu[x]"), TRUTH["beta[x]"] - 2 * TRUTH["nu[x]"]),
        "wald_test of two coefficients": test.pvalue > 0.05,
        "predict, q = 0.9": holds(fit.predict(NEW, q=0.9), true(1.0).ppf(0.9)),
        "predict_mean": holds(fit.predict_mean(a), means[0]),
        "exceedance": holds(fit.exceedance(0.6, NEW), true(1.0).sf(0.6)),
        "contrast, q = 0.9": holds(fit.contrast(a, b, 0.9), quantiles[0] - quantiles[1]),
        "contrast of means": holds(fit.contrast(a, b, of="mean"), means[0] - means[1]),
        "difference of contrasts": holds(fit.contrast(a, b, 0.9, versus=(c, d)), quantiles @ [1, -1, -1, 1]),
        "marginal effect, q = 0.9": holds(fit.marginal_effects(0.9), slopes.mean()),
        "marginal effect by subgroup": holds(
            fit.marginal_effects(0.9, by="high"), np.array([slopes[x <= 0].mean(), slopes[x > 0].mean()])
        ),
        "marginal effect on the mean": holds(fit.marginal_effects(of="mean"), mean_slope),
        "calibration on new cases, q = 0.9": holds(fit.calibration(0.9, new=fresh), below),
    }


def _with_a_mass(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    def at_one(x: np.ndarray | float) -> np.ndarray:
        return expit(1.5 * np.asarray(x) - 2.5)

    def quantile(x: np.ndarray | float, q: float) -> np.ndarray:
        return true(x).ppf(np.minimum(q / (1 - at_one(x)), 1))

    fit = pj.Model("y ~ x | x | x", {"y": np.where(rng.uniform(size=CASES) < at_one(x), 1, y), "x": x}).fit()
    step, share = x.std(ddof=1) / 4, at_one(1.0)
    effect = np.mean(quantile(x + step, 0.75) - quantile(x - step, 0.75)) / (2 * step)
    return {
        "predict with a point mass": holds(fit.predict(NEW), quantile(1.0, 0.5)),
        "predict_mean with a point mass": holds(
            fit.predict_mean(NEW), share + (1 - share) * true(1.0).mean()
        ),
        "exceedance with a point mass": holds(fit.exceedance(0.6, NEW), 1 - (1 - share) * true(1.0).cdf(0.6)),
        **{
            f"contrast at a point mass of {at_one(value):.0%}, q = 0.75": holds(
                fit.contrast({"x": [value]}, {"x": [0.0]}, 0.75), quantile(value, 0.75) - quantile(0.0, 0.75)
            )
            for value in (0.7, (2.5 - np.log(3)) / 1.5, 1.0)
        },
        "marginal effect beside a point mass, q = 0.75": holds(fit.marginal_effects(0.75), effect),
    }


def _clustered(rng: np.random.Generator) -> dict[str, float]:
    # A Gaussian copula ties the cases of a cluster together and leaves each one's distribution as it was.
    g = np.arange(CASES) % CLUSTERS
    x, noise = (np.sqrt(0.5) * (rng.normal(size=CLUSTERS)[g] + rng.normal(size=CASES)) for _ in range(2))
    model = pj.Model("y ~ x | x", {"y": true(x).ppf(ndtr(noise)), "x": x})
    return {
        "cluster, on clustered data": holds(model.fit(cov="cluster", groups=g).conf_int(), TRUTH),
        "Wald, on clustered data": holds(model.fit().conf_int(), TRUTH),
    }


def _grouped(x: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    g, effects = np.arange(CASES) % CLUSTERS, rng.normal(0, GROUP_SD, CLUSTERS)
    y = true(x, effects[g]).rvs(random_state=rng)
    fit = pj.Model("y ~ x + (1 | g) | x", {"y": y, "x": x, "g": g}).fit()
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    quantile = brentq(
        lambda y: weights @ true(1.0, GROUP_SD * nodes).cdf(y) / weights.sum() - 0.9, 0.01, 0.99
    )
    labels = [str(label) for label in range(CLUSTERS)]
    found = fit.group_effects()
    found = found.set_axis(found.index.get_level_values("group")).loc[labels]
    return {
        "predict for a new group, q = 0.9": holds(fit.predict(NEW, 0.9, effects="marginal"), quantile),
        "predict for a known group": holds(fit.predict(), true(x, effects[g]).ppf(0.5)),
        "group_effects": holds(found, effects),
    }


def replicate(seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    rng = np.random.default_rng(seed)
    x = rng.normal(size=CASES)
    y = true(x).rvs(random_state=rng)
    return _plain(x, y, rng) | _with_a_mass(x, y, rng) | _clustered(rng) | _grouped(x, rng)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        table = pd.DataFrame(pool.map(replicate, range(options.replicates), chunksize=20))
    print(
        (100 * pd.DataFrame({"coverage": table.mean(), "Monte Carlo error": table.sem()}))
        .round(1)
        .to_string()
    )
