"""Progress bars on standard error."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

# Seconds of work after which a bar appears unasked.
_PATIENCE = 2.0
# Whether this thread is inside tracked work. Only the outermost has a say, since two bars would overlap.
_thread = threading.local()


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel, where progress belongs in the cell's output."""
    return "ipykernel" in sys.modules


def _with_bar(items: Iterable[T], label: str, total: int | None, asked: bool) -> Iterator[T]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True, force_jupyter=False),
        transient=not asked,
        redirect_stdout=False,
    )
    task = bar.add_task(label, total=total)
    # By a timer, so that the bar appears even while the first item is still being worked on.
    timer = threading.Timer(0 if asked else _PATIENCE, bar.start)
    timer.daemon = True
    timer.start()
    try:
        for item in items:
            yield item
            bar.advance(task)
    finally:
        if not asked:
            timer.cancel()
        timer.join()
        bar.live.stop()


def track(items: Iterable[T], label: str, total: int | None, progress: bool | None = None) -> Iterator[T]:
    """Iterate with a progress bar: always, never, or by default in a terminal once the work has proved slow."""
    if getattr(_thread, "busy", False):
        yield from items
        return
    watched = (
        threading.current_thread() is threading.main_thread()
        and sys.stderr is not None
        and sys.stderr.isatty()
    )
    wanted = watched if progress is None else progress
    _thread.busy = True
    try:
        if wanted and total != 0:
            yield from _with_bar(items, label, total, bool(progress))
        else:
            yield from items
    finally:
        _thread.busy = False


@contextmanager
def waiting(label: str, progress: bool | None = None) -> Iterator[None]:
    """A progress bar for work that is all one step, as a block or a decorator."""
    yield from track([None], label, None, progress)
