"""Stopping a command from outside without leaving anything behind."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_STOPS = [stop for stop in signal.Signals if stop.name in ("SIGTERM", "SIGHUP")]


@contextmanager
def clean_exit() -> Iterator[None]:
    """Make SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so workers end and partial files are removed."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for stop in _STOPS:
            # Only the main thread may handle signals, and one that nohup ignores stays ignored.
            if in_main_thread and signal.getsignal(stop) == signal.SIG_DFL:
                signal.signal(stop, lambda number, _: sys.exit(128 + number))
                stack.callback(signal.signal, stop, signal.SIG_DFL)
        yield
