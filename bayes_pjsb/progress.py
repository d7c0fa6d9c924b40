"""A bar on standard error for work that takes long."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import TypeVar

T = TypeVar("T")

# Seconds of work after which a bar appears unasked.
_PATIENCE = 2.0


def track(items: Iterable[T], label: str, total: int | None, progress: bool | None = None) -> Iterator[T]:
    """The items, with a bar: always, never, or by default in a terminal once the work has proved slow."""
    started, advance = time.monotonic(), None
    with ExitStack() as stack:
        for done, item in enumerate(items):
            if advance is None and (
                progress or (progress is None and time.monotonic() - started > _PATIENCE)
            ):
                from rich.console import Console
                from rich.progress import Progress

                console = Console(stderr=True, force_jupyter=False)
                bar = Progress(
                    console=console,
                    transient=not progress,
                    redirect_stdout=False,
                    disable=not (progress or console.is_terminal),
                )
                task, advance = (
                    stack.enter_context(bar).add_task(label, total=total, completed=done),
                    bar.advance,
                )
            yield item
            if advance is not None:
                advance(task)
