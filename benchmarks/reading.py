"""Reading a CSV file of a million rows, beside pandas.

python -m benchmarks.reading
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_pjsb as pj
from benchmarks.timing import race, show

ROWS = 10**6


def tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": rng.beta(2, 3, ROWS),
            "x": rng.normal(size=ROWS),
            "size": rng.uniform(1, 900, ROWS),
            "count": rng.poisson(40, ROWS),
            "region": rng.choice(["north", "south", "east", "west"], ROWS),
        }
    )
    return {
        "full precision": table,
        "three decimals": table.round(3),
        "gaps and accents": table.round(3).mask(rng.random(table.shape) < 0.05).replace("east", "Köln"),
        "a name for each row": table.round(3).assign(name=[f"case {i}" for i in range(ROWS)]),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table in tables().items():
            table.to_csv(path, index=False)
            seconds = race({"ours": partial(pj.read_table, path), "pandas": partial(pd.read_csv, path)}, 7)
            detail = f"{seconds['ours']:.2f} s against {seconds['pandas']:.2f} s"
            show(
                f"read_table over pd.read_csv: {name}",
                seconds["ours"] / seconds["pandas"],
                detail=detail,
            )


if __name__ == "__main__":
    main()
