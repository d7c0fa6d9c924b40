"""One BLAS thread for work that is made of many small matrix products."""

import functools
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
# An entry for each block that is running. The first holds the process's limits, which the last to leave restores.
_users: list[Any] = []


def _is_per_thread(library: Any) -> bool:
    """Whether a limit applies only to the thread that sets it, as a recent threadpoolctl arranges for MKL."""
    # Asking runs an experiment on the library, which the usual build of OpenBLAS can be spared.
    if library.info().get("threading_layer") == "pthreads":
        return False
    if "debugging_info" not in inspect.signature(library.info).parameters:
        return False
    return bool(library.info(debugging_info=True)["thread_limit_scope"] == "current_thread")


@functools.cache
def _libraries() -> tuple[Any, Any]:
    """Controllers of the BLAS libraries: those with one limit for the process, and those with one for each thread."""
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    per_thread = [each.filepath for each in blas.lib_controllers if _is_per_thread(each)]
    shared = [each.filepath for each in blas.lib_controllers if each.filepath not in per_thread]
    return blas.select(filepath=shared), blas.select(filepath=per_thread)


def _release(libraries: Any) -> None:
    """Let any thread set the next limit.

    threadpoolctl 3.8 ignores every thread but the one that first limited OpenBLAS, until that leaves a `with`
    block. This block changes no limit.
    """
    with libraries.limit(limits=None):
        pass


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a block or a decorator. Blocks in different threads may overlap.

    Further threads gain nothing on thin matrices, change the order of sums, and fight other processes for cores.
    """
    with _lock:
        shared, per_thread = _libraries()
        if _users:
            _users.append(None)
        else:
            _users.append(shared.limit(limits=1))
            _release(shared)
    try:
        with per_thread.limit(limits=1):
            yield
    finally:
        with _lock:
            limits = _users.pop()
            if limits is not None:
                limits.restore_original_limits()
                _release(shared)
