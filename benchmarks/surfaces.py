"""Surfaces and cyclic smooths: held-out loss, speed and agreement beside mgcv, coverage, level and memory.

python -m benchmarks.surfaces [loss] [speed] [agreement] [coverage] [level] [memory]

`loss` and `speed` read the folder `surfaces` of BAYES_PJSB_DATA. `speed` and `agreement` need Rscript with mgcv.
"""

import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import bayes_pjsb as pj
from benchmarks.prediction import LEVELS
from benchmarks.timing import show

FOLDER = Path(os.environ.get("BAYES_PJSB_DATA", "."), "surfaces")
# Each true predictor on the unit square, with the terms that are fitted to it.
TRUTHS = {
    "plane": ("s(x, z)", lambda x, z: x - z),
    "hill": ("s(x, z)", lambda x, z: 2 * np.exp(-((x - 0.4) ** 2 + (z - 0.6) ** 2) / 0.08)),
    "ridge": ("s(x, z)", lambda x, z: np.sin(4 * (x + z))),
    "ripples": ("s(x, z)", lambda x, z: np.sin(20 * x) * np.cos(6 * z)),
    "peak": ("s(x, z)", lambda x, z: 2.5 * np.exp(-((x - 0.6) ** 2 + (z - 0.35) ** 2) / 0.015)),
    "ring": ("s(x, z)", lambda x, z: np.cos(12 * np.hypot(x - 0.5, z - 0.5))),
    "cylinder": ("s(x, z, period=(1, None))", lambda x, z: z * np.sin(2 * np.pi * (x + z / 3))),
    "torus": (
        "s(x, z, period=(1, 1))",
        lambda x, z: np.exp(np.cos(2 * np.pi * x)) * np.sin(2 * np.pi * z) / 2,
    ),
}


def tables() -> Iterator[tuple[str, pd.DataFrame, dict[str, str]]]:
    for name, table in json.loads((FOLDER / "tables.json").read_text()).items():
        yield name, pd.read_csv(FOLDER / f"{name}.csv"), table


def in_both_parts(terms: str, data: pd.DataFrame) -> pj.Fit:
    return pj.Model(f"y ~ {terms} | {terms}", data).fit("map")


def mgcv(data: pd.DataFrame, family: str, terms: str, knots: str = "NULL") -> np.ndarray:
    """The rows of numbers that surfaces.R prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, family, terms, knots]
        return np.loadtxt(io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout))


def simulated(name: str, rows: int, seed: int, kernel: str = "logistic") -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, rows))
    truth = TRUTHS[name][1](x, z)
    noise = rng.normal(0, 0.5, rows) if kernel == "normal" else rng.logistic(0, 0.3, rows)
    return pd.DataFrame({"x": x, "z": z, "truth": truth, "y": expit(truth + noise)})


def loss() -> None:
    peers = pd.read_csv(FOLDER / "peers.csv").groupby("table")["loss"].min()
    for name, data, table in tables():
        total = 0.0
        for _, test in data.groupby("fold"):
            fit = in_both_parts(table["terms"], data.drop(index=test.index))
            error = test["y"].to_numpy() - fit.distribution(test).ppf(LEVELS[:, None])
            total += (error * (LEVELS[:, None] - (error < 0))).mean(axis=0).sum()
        mean = total / len(data)
        show(
            f"{name}: held-out loss, % above mgcv's better model",
            100 * (mean / peers[name] - 1),
            f"{mean:.5f}",
        )


def speed() -> None:
    for name, data, table in tables():
        in_both_parts(table["terms"], data)
        ours = 0.0
        theirs = 0.0
        for fold in data["fold"].unique():
            held_out = data["fold"] == fold
            start = time.process_time()
            in_both_parts(table["terms"], data[~held_out])
            ours += time.process_time() - start
            theirs += mgcv(data.assign(held_out=held_out.astype(int)), "gaulss", table["mgcv"])[0, 0]
        show(
            f"{name}: times faster than gaulss",
            theirs / ours,
            f"{ours:.2f} and {theirs:.2f} CPU s for all folds",
        )


def agreement() -> None:
    for name, terms, theirs, knots in (
        ("cylinder", "s(x, period=1, k=10)", 's(x, bs="cp", k=10)', "list(x=c(0, 1))"),
        ("hill", "s(x, z, k=8)", 't2(x, z, bs="cr", k=8, full=TRUE)', "NULL"),
        ("hill", "s(x, z, k=8)", "pieces", "NULL"),
        ("cylinder", "s(x, z, period=(1, None), k=8)", "pieces", "list(x=0:1)"),
        ("torus", "s(x, z, period=(1, 1), k=8)", "pieces", "list(x=0:1, z=0:1)"),
    ):
        data = simulated(name, 1000, 0, "normal")
        fit = pj.Model(f"y ~ {terms}", data, family="rpgjsb2", kernel="normal").fit(small_sample=False)
        found = mgcv(data.assign(held_out=0), "gaussian", theirs, knots)
        fitted, se = found[1:].T
        gaps = np.abs(logit(fit.predict(level=None)["estimate"]) - fitted) / se
        peer = theirs.partition("(")[0]
        edf = f"edf {1 + fit.smooths['edf'].sum():.2f} and {found[0, 1]:.2f}"
        show(
            f"{name}, {terms}: mean gap to mgcv's {peer}, in SEs",
            gaps.mean(),
            f"most {gaps.max():.3f}, {edf}",
        )


def covered(name: str, rows: int, seed: int) -> float:
    """The share of one sample's true surface that lies within its band."""
    data = simulated(name, rows, seed)
    band = logit(pj.Model(f"y ~ {TRUTHS[name][0]}", data).fit().predict())
    return data["truth"].between(band["lower"], band["upper"]).mean()


def coverage(samples: int = 100) -> None:
    for name in TRUTHS:
        for rows in (50, 150, 1000):
            shares = [covered(name, rows, seed) for seed in range(samples)]
            error = 100 * np.std(shares) / np.sqrt(samples)
            show(
                f"{name}, {rows} rows: % of the surface within its 95% band",
                100 * np.mean(shares),
                f"± {error:.1f}",
            )


def level(samples: int = 300) -> None:
    for rows in (50, 100, 300):
        noise = (simulated("plane", rows, seed) for seed in range(samples))
        flat = (data.assign(y=expit(logit(data["y"]) - data["truth"])) for data in noise)
        pvalues = np.array([pj.Model("y ~ s(x, z)", data).fit().smooths["pvalue"].item() for data in flat])
        show(f"no effect, {rows} rows: % of tests that reject at 5%", 100 * np.mean(pvalues < 0.05), "")


def memory() -> None:
    data = simulated("ripples", 100_000, 0)
    for formula in ("y ~ s(x, z)", "y ~ s(x, z) | s(x, z)"):
        start = time.process_time()
        fit = pj.Model(formula, data).fit()
        fit.summary()
        detail = f"k = {fit.smooths['k'].tolist()}, {time.process_time() - start:.1f} CPU s"
        del fit
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        show(f"{formula} on 100,000 rows: peak MB of the process", peak, detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.DataWarning)
    measures = {each.__name__: each for each in (loss, speed, agreement, coverage, level, memory)}
    for chosen in sys.argv[1:] or measures:
        measures[chosen]()
