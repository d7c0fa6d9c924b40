"""Running batches of fits here or on an executor, with the same result either way."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, as_completed
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from bayes_pjsb.errors import SpecError

T = TypeVar("T")

# The most cases, over all its samples, that a batch of replicates holds in memory.
BATCH_VALUES = 2_000_000


def _run(batch: Callable[[], T]) -> T:
    # BLAS threads change the order of sums, and would fight the other workers for cores.
    with threadpool_limits(1, "blas"):
        return batch()


def _as_executor(executor: Any) -> Any:
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise SpecError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
            "For 4 processes, pass executor=ProcessPoolExecutor(4)."
        )
    # Dask would otherwise hash each batch's data to name it.
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


@contextmanager
def _progress_bar(label: str, total: int, progress: bool | None) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=False)
    if not (console.is_terminal if progress is None else progress) or not total:
        yield lambda: None
        return
    with Progress(console=console, transient=progress is None, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


def as_finished(
    batches: Sequence[Callable[[], T]], label: str, executor: Any, progress: bool | None
) -> Generator[tuple[int, T], None, None]:
    """Each batch's position and result, as it finishes. An error, or closing this, cancels the rest."""
    results: Iterator[tuple[int, T]]
    pending: dict[Future[T], int] = {}
    # The threads of a pool share this process's limit, so the first to finish must not lift it.
    with threadpool_limits(1, "blas"):
        try:
            if executor is None:
                results = enumerate(batch() for batch in batches)
            else:
                # A pool forks on its first batch, which must come before the bar starts a thread.
                pool = _as_executor(executor)
                for position, batch in enumerate(batches):
                    pending[pool.submit(_run, batch)] = position
                results = ((pending.pop(future), future.result()) for future in as_completed(pending))
            with _progress_bar(label, len(batches), progress) as advance:
                for result in results:
                    advance()
                    yield result
        finally:
            # From the back, so that no worker starts what is about to be cancelled.
            for future in reversed(pending):
                future.cancel()


def run_all(batches: Sequence[Callable[[], T]], label: str, executor: Any, progress: bool | None) -> list[T]:
    """The results in the order of the batches."""
    with closing(as_finished(batches, label, executor, progress)) as finished:
        results = dict(finished)
    return [results[position] for position in range(len(batches))]
