"""The command `bayes-pjsb simulate`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bayes_pjsb.errors import SpecError

if TYPE_CHECKING:
    import pandas as pd

_CONNECT_SECONDS = 10
_SHOWN = ["cell", "method", "parameter", "truth", "bias", "sd", "mean_se", "coverage", "converged"]


@contextmanager
def _process_pool(workers: int) -> Iterator[Any]:
    import multiprocessing
    import signal
    from concurrent.futures import ProcessPoolExecutor

    # Ctrl-C reaches every process of the terminal, and only this one should answer it.
    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), **deaf) as pool:  # type: ignore
        yield pool


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise SpecError('--scheduler needs Dask. Install it with pip install "bayes-pjsb[dask]".') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, and pass "
            "the address that it prints."
        ) from None
    with client:
        if not client.nthreads():
            click.echo(f"Waiting for workers. Start some with `dask worker {address}`.", err=True)
        yield client


def _as_text(table: "pd.DataFrame") -> str:
    shown = [*_SHOWN[:4], "mean", *_SHOWN[4:]] if table["truth"].hasnans else _SHOWN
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
@click.option("--workers", type=click.IntRange(1), help="Run on so many processes of this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
@click.option(
    "--resume",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep finished cells in this folder, and skip those that it already has.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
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
    from bayes_pjsb.output import atomic, csv_text
    from bayes_pjsb.studies.simulation import simulate_study

    if workers is not None and scheduler is not None:
        raise SpecError("--workers runs on this machine and --scheduler on a cluster. Pass only one of them.")
    options = {name: value for name, value in study.items() if value != ()}
    with ExitStack() as stack:
        # The file is opened first, so that a path that cannot be written costs no study.
        try:
            file = None if out is None else stack.enter_context(stack.enter_context(atomic(out)).open("wb"))
        except OSError as error:
            raise SpecError(f"Cannot write '{out}': {error.strerror}. Choose another file.") from None
        if workers is not None:
            options["executor"] = stack.enter_context(_process_pool(workers))
        if scheduler is not None:
            options["executor"] = stack.enter_context(_dask_client(scheduler))
        table = simulate_study(**options, random_seed=seed, folder=resume, progress=True)
        if file is not None:
            file.write(csv_text(table).encode())
    click.echo(_as_text(table))
