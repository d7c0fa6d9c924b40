"""A bar on standard error for work that takes long."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

T = TypeVar("T")

# Seconds of work after which a bar appears unasked.
_PATIENCE = 2.0
# Held by the outermost work, since two bars would draw over each other.
_screen = threading.Lock()


def track(items: Iterable[T], label: str, total: int | None, progress: bool | None = None) -> Iterator[T]:
    """The items, with a bar: always, never, or by default in a terminal once the work has proved slow."""
    wanted = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
    if not wanted or total == 0 or not _screen.acquire(blocking=False):
        yield from items
        return
    with ExitStack() as stack:
        stack.callback(_screen.release)
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True, force_jupyter=False),
            transient=not progress,
            redirect_stdout=False,
        )
        task = bar.add_task(label, total=total)
        # By a timer, so that the bar appears even while the first item is still being worked on.
        timer = threading.Timer(0 if progress else _PATIENCE, bar.start)
        timer.daemon = True
        timer.start()
        try:
            for item in items:
                yield item
                bar.advance(task)
        finally:
            if not progress:
                timer.cancel()
            timer.join()
            bar.live.stop()


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """`track` for work that is all one step."""
    yield from track([None], label, None)
