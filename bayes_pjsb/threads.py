"""One BLAS thread for work that is made of many small matrix products."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
# The limits now in force. They belong to the whole process, so only the last user to leave may lift them.
_users: list[Any] = []


@functools.cache
def _libraries() -> Any:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Further threads gain nothing on thin matrices, change the order of sums, and fight other processes for cores."""
    with _lock:
        _users.append(None if _users else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limits := _users.pop()) is not None:
                limits.restore_original_limits()
