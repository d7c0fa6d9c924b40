"""Coverage and the level of tests for rounded and censored responses, smooths, groups and an extreme α.

python -m benchmarks.richer_models [section ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import logit

import bayes_pjsb as pj
from benchmarks.coverage import holds

TRUTH = pd.Series(
    {"beta[Intercept]": -0.3, "beta[x]": 0.5, "nu[Intercept]": 0.6, "nu[x]": 0.2, "log_alpha": 0.3}
)
CURVES = {
    "straight": lambda x: x - 0.5,
    "bend": lambda x: 2 * (x - 0.3) ** 2,
    "wave": lambda x: np.sin(2 * np.pi * x) / 2,
    "saturating": lambda x: 1.5 * (1 - np.exp(-6 * x)),
}


def _sample(rng: np.random.Generator, cases: int) -> pd.DataFrame:
    (a, b, c, d, log_alpha), x = TRUTH, rng.normal(size=cases)
    y = pj.rpgjsb1(eta=a + b * x, delta=np.exp(c + d * x), alpha=np.exp(log_alpha)).rvs(random_state=rng)
    return pd.DataFrame({"y": y, "x": x})


def _coarse_models(rng: np.random.Generator, cases: int) -> dict[str, pj.Model]:
    data = _sample(rng, cases)
    return {
        "scores of 0 to 10": pj.Model(
            "y ~ x | x", data.assign(y=(10 * data["y"]).round()), bounds=(0, 10), resolution=1
        ),
        # A fifth of the cases lie beyond each threshold.
        "40% censored": pj.Model("y ~ x | x", data, censor=(0.24, 0.64)),
    }


def coarse(seed: int) -> dict[str, float]:
    """Coverage of the coefficients and of a 0.9 quantile, in 500 cases."""
    found, (a, b, c, d, log_alpha) = {}, TRUTH
    quantile = pj.rpgjsb1(eta=a + b, delta=np.exp(c + d), alpha=np.exp(log_alpha)).ppf(0.9)
    for name, model in _coarse_models(np.random.default_rng(seed), 500).items():
        fit = model.fit()
        found[f"{name}: converged"] = fit.converged
        if fit.converged:
            found[f"{name}: coefficients"] = holds(fit.conf_int(), TRUTH)
            found[f"{name}: predict"] = holds(fit.predict({"x": [1]}, q=0.9), quantile * model.bounds[1])
    return found


def residual_tests(seed: int) -> dict[str, float]:
    """How often the tests reject a true model of 200 cases at 5%: as they are, and with 39 bootstrap samples."""
    rng, found = np.random.default_rng(seed), {}
    for name, model in {
        "exact": pj.Model("y ~ x | x", _sample(rng, 200)),
        **_coarse_models(rng, 200),
    }.items():
        fit = model.fit("map")
        for kind, samples in (("usual", 0), ("bootstrap", 39)):
            pvalues = fit.normality_tests(samples, random_seed=rng)["pvalue"]
            found |= {f"{name}, {kind}: {test}": pvalue <= 0.05 for test, pvalue in pvalues.items()}
    return found


def smooths(seed: int) -> dict[str, float]:
    """The share of the curve within its pointwise band in 300 cases, and how often an idle variable has p < 0.05."""
    rng, found = np.random.default_rng(seed), {}
    for name, curve in CURVES.items():
        x, z = rng.uniform(size=(2, 300))
        data = {"y": pj.rpgjsb1(eta=curve(x), delta=3, alpha=1).rvs(random_state=rng), "x": x, "z": z}
        fit = pj.Model("y ~ s(x) + s(z)" if name == "wave" else "y ~ s(x)", data).fit(
            "map" if seed % 2 else "ml"
        )
        if fit.converged:
            found[f"band, {name}"] = holds(logit(fit.predict()), curve(x))
            if name == "wave":
                found["test of an idle variable"] = fit.smooths["pvalue"].iloc[1] < 0.05
            found[f"warning of a small basis, {name}"] = bool(fit.warnings)
    return found


def groups(seed: int) -> dict[str, float]:
    """Coverage with a group SD of 0.5, for covariates that vary within and between groups."""
    rng, found = np.random.default_rng(seed), {}
    truth = pd.Series(
        {"beta[Intercept]": -0.3, "beta[x]": 0.5, "beta[w]": 0.2, "nu[Intercept]": 1.2, "log_alpha": 0.3}
    )
    for size, count in ((2, 300), (5, 120), (30, 60)):
        g, x = np.repeat(np.arange(count), size), rng.normal(size=size * count)
        w, effect = rng.normal(size=(2, count))[:, g]
        eta = -0.3 + 0.5 * x + 0.2 * w + 0.5 * effect
        y = pj.rpgjsb1(eta=eta, delta=np.exp(1.2), alpha=np.exp(0.3)).rvs(random_state=rng)
        fit = pj.Model("y ~ x + w + (1 | g)", {"y": y, "x": x, "w": w, "g": g}).fit()
        name = f"{count} groups of {size}"
        found[f"{name}: converged"] = fit.converged
        if fit.converged:
            ends = fit.conf_int()
            found |= {f"{name}: {key}": holds(ends.loc[[key]], value) for key, value in truth.items()}
            found[f"{name}: SD"] = holds(ends.tail(1), 0.5)
    return found


def extreme_shape(seed: int) -> dict[str, float]:
    """A MAP's coverage in 100 cases under the normal kernel, and how often its summary says that α is the prior's."""
    rng, found = np.random.default_rng(seed), {}
    for log_alpha in (-4, -3, -1.5, 0, 1.5, 3):
        x = rng.normal(size=100)
        y = pj.rpgjsb1(eta=0.5 * x, delta=8, alpha=np.exp(log_alpha), kernel="normal").rvs(random_state=rng)
        fit = pj.Model("y ~ x", {"y": y, "x": x}, kernel="normal").fit("map")
        ends, notes = fit.conf_int(), fit.summary().notes
        found[f"log α = {log_alpha}: beta"] = holds(ends[:2], np.array([0, 0.5]))
        found[f"log α = {log_alpha}: nu"] = holds(ends[2:3], np.log(8))
        found[f"log α = {log_alpha}: log_alpha"] = holds(ends[3:], log_alpha)
        found[f"log α = {log_alpha}: noted"] = len(notes) > 2
    return found


SECTIONS = {section.__name__: section for section in (coarse, residual_tests, smooths, groups, extreme_shape)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(
        options.workers, initializer=warnings.simplefilter, initargs=("ignore",)
    ) as pool:
        for name in options.sections or SECTIONS:
            table = pd.DataFrame(pool.map(SECTIONS[name], range(options.replicates), chunksize=10)).astype(
                float
            )
            print(f"\n{SECTIONS[name].__doc__}")
            print(
                (100 * pd.DataFrame({"%": table.mean(), "Monte Carlo error": table.sem()}))
                .round(1)
                .to_string(),
                flush=True,
            )
