"""Readying a process for tasks. Dask runs one a core, so BLAS must start no threads of its own."""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from dsub.linalg.cores import with_cores

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

_lock = threading.Lock()
_running = 0
_limiter: Any = None


def _keep_freed_memory() -> None:
    """Have glibc reuse a batch's arrays for the next, and not fault each page in anew.

    These are the values that it reaches by itself (mallopt(3)). On a worker it never does, since
    Dask sets MALLOC_TRIM_THRESHOLD_, and a scan then takes half as long again.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a second BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    _keep_freed_memory()
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit holds for the whole process, so the first task in sets it and the last lifts it."""
    global _running, _limiter
    with _lock:
        if not _running:
            _limiter = _controller().limit(limits=1, user_api="blas")
            _hand_over()
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limiter.restore_original_limits()
                _hand_over()


@contextmanager
def between_passes() -> Iterator[None]:
    """A task that has the process to itself may use as many cores as the user allows BLAS."""
    with single_threaded():
        allowed = _limiter.get_original_num_threads().get("blas") or 1
        with with_cores(allowed if _running == 1 else 1):
            yield


def _hand_over() -> None:
    """From threadpoolctl 3.8 on, a thread that has set a limit shuts out the others until this."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
