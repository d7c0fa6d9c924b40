"""The flags that spread a command's fits over processes or machines."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import click

from bayes_pjsb.errors import SpecError

_CONNECT_SECONDS = 10


def worker_flags(command: Any) -> Any:
    """A decorator that gives a command --workers and --scheduler."""
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
    )
    workers = click.option(
        "--workers", type=click.IntRange(1), help="Run on so many processes of this machine."
    )
    return workers(scheduler(command))


@contextmanager
def _process_pool(workers: int) -> Iterator[Executor]:
    import multiprocessing
    import signal
    from concurrent.futures import ProcessPoolExecutor

    context = multiprocessing.get_context("spawn")
    # Ctrl-C reaches every process of the terminal, and only this one should answer it.
    ignore_interrupt = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(workers, context, initializer=ignore_interrupt) as pool:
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


def executor_for(workers: int | None, scheduler: str | None) -> AbstractContextManager[Any]:
    """The executor that the flags ask for: a process pool, a Dask client or None. It starts when it is entered."""
    if workers is not None and scheduler is not None:
        raise SpecError("--workers runs on this machine and --scheduler on a cluster. Pass only one of them.")
    if scheduler is not None:
        return _dask_client(scheduler)
    return nullcontext() if workers is None else _process_pool(workers)
