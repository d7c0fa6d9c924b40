"""The command `bayes-pjsb simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bayes_pjsb.cli.flags import FILE, FOLDER
from bayes_pjsb.cli.workers import executor_for, worker_flags

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = ["cell", "method", "parameter", "truth", "bias", "sd", "mean_se", "coverage", "converged"]


def _as_text(table: "pd.DataFrame") -> str:
    shown = list(_SHOWN)
    if table["truth"].hasnans:
        shown.insert(shown.index("bias"), "mean")
    return str(table[shown].to_string(index=False, float_format="{:.4f}".format, na_rep="-"))


@click.command()
@click.option("--replicates", type=int, default=5000, show_default=True, help="Samples in each cell.")
@click.option("--method", "methods", multiple=True, metavar="NAME", help="Only ml, or only map.")
@click.option("--kernel", "kernels", multiple=True, metavar="NAME", help="Only logistic, or only normal.")
@click.option("--link", "links", multiple=True, metavar="NAME", help="Only logit, or only loglog.")
@click.option("--q", multiple=True, type=float, help="Only this level: 0.1, 0.5 or 0.9. Repeat for more.")
@click.option(
    "--n", multiple=True, type=int, help="A sample size, in place of 100, 200 and 500. Repeat for more."
)
@click.option("--fit-kernel", metavar="NAME", help="Fit this kernel in place of the true one.")
@click.option("--fit-link", metavar="NAME", help="Fit this link in place of the true one.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Fixes every sample.")
@worker_flags
@click.option(
    "--resume",
    type=FOLDER,
    help="Keep finished cells in this folder, and skip those that it already has.",
)
@click.option(
    "--out",
    type=FILE,
    help="Write the whole table, with Monte Carlo errors, to this CSV file.",
)
def simulate(
    seed: int, workers: int | None, scheduler: str | None, resume: Path | None, out: Path | None, **study: Any
) -> None:
    """Run the paper's simulation study, by maximum likelihood and by MAP.

    It has 36 cells: 2 kernels, 2 links, 3 quantiles and 3 sample sizes. The results are the same for any
    number of workers.

    \b
    Example:
      bayes-pjsb simulate --replicates 500 --n 100 --workers 2 --out study.csv
    """
    from bayes_pjsb.cli.results import csv_file
    from bayes_pjsb.studies.simulation.study import simulate_study

    options = {name: value for name, value in study.items() if value != ()}
    with csv_file(out) as write, executor_for(workers, scheduler) as executor:
        table = simulate_study(**options, random_seed=seed, folder=resume, executor=executor, progress=True)
        write(table)
    click.echo(_as_text(table))
