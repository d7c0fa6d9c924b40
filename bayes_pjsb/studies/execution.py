"""Running batches of fits here or on an executor, with the same result either way."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, as_completed
from contextlib import closing
from typing import Any, TypeVar

from bayes_pjsb.errors import SPELLING, SpecError
from bayes_pjsb.progress import track, waiting
from bayes_pjsb.threads import one_blas_thread

T = TypeVar("T")

# The most cases, over all its samples, that a batch of replicates holds in memory.
BATCH_VALUES = 2_000_000


def _run(batch: Callable[[], T], spelling: Any) -> T:
    """A batch on a worker, with the caller's spelling of options in its messages."""
    before = SPELLING.set(spelling)
    try:
        # Only the caller draws a bar.
        with one_blas_thread(), waiting("", progress=False):
            return batch()
    finally:
        SPELLING.reset(before)


def _as_executor(executor: Any) -> Any:
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise SpecError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
            "For 4 processes, pass executor=ProcessPoolExecutor(4)."
        )
    # Dask would otherwise hash each batch's data to name it.
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def as_finished(
    batches: Sequence[Callable[[], T]], label: str, executor: Any, progress: bool | None
) -> Generator[tuple[int, T], None, None]:
    """Each batch's position and result, as it finishes. An error, or closing this, cancels the rest."""
    results: Iterator[tuple[int, T]]
    pending: dict[Future[T], int] = {}
    with one_blas_thread():
        try:
            if executor is None:
                results = enumerate(batch() for batch in batches)
            else:
                # A pool forks on its first batch, which must come before the bar starts a thread.
                pool = _as_executor(executor)
                for position, batch in enumerate(batches):
                    pending[pool.submit(_run, batch, SPELLING.get())] = position
                results = ((pending.pop(future), future.result()) for future in as_completed(pending))
            yield from track(results, label, len(batches), progress)
        finally:
            # From the back, so that no worker starts what is about to be cancelled.
            for future in reversed(pending):
                future.cancel()


def run_all(batches: Sequence[Callable[[], T]], label: str, executor: Any, progress: bool | None) -> list[T]:
    """The results in the order of the batches."""
    with closing(as_finished(batches, label, executor, progress)) as finished:
        results = dict(finished)
    return [results[position] for position in range(len(batches))]
