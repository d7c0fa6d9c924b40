"""A MAP's coverage in 100 cases when α is far from its prior, and how often the summary says that the prior sets it.

python -m benchmarks.extreme_shape [--samples 1000]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import bayes_pjsb as pj
from benchmarks.coverage import holds


def replicate(seed: int) -> list[dict[str, float]]:
    rng = np.random.default_rng(seed)
    rows = []
    for log_alpha in (-4, -3, -1.5, 0, 1.5, 3):
        x = rng.normal(size=100)
        y = pj.rpgjsb1(eta=0.5 * x, delta=8, alpha=np.exp(log_alpha), kernel="normal").rvs(random_state=rng)
        fit = pj.Model("y ~ x", {"y": y, "x": x}, kernel="normal").fit("map")
        ends = fit.conf_int()
        rows.append(
            {
                "true log α": log_alpha,
                "beta": holds(ends[:2], np.array([0, 0.5])),
                "nu": holds(ends[2:3], np.log(8)),
                "log_alpha": holds(ends[3:], log_alpha),
                "noted": any("set mostly by its prior" in note for note in fit.summary().notes),
            }
        )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    with ProcessPoolExecutor(2, initializer=warnings.simplefilter, initargs=("ignore",)) as pool:
        samples = pool.map(replicate, range(parser.parse_args().samples), chunksize=10)
        table = pd.DataFrame([row for rows in samples for row in rows])
    print((100 * table.groupby("true log α").mean()).round(1).to_string())
