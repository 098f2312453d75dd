"""Dask runs one task a core, so BLAS must not start threads of its own inside a task."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_running = 0
_limiter: Any = None


@cache
def _controller() -> Any:
    import numpy as np
    import scipy.linalg  # noqa: F401  (it brings a second BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    # glibc hands freed memory back to the system until it has once seen a block this large freed
    # (mallopt(3), M_MMAP_THRESHOLD). Threads would then fault in every batch's arrays anew.
    np.empty(30 * 2**20, np.uint8)
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit holds for the whole process, so the first task in sets it and the last lifts it."""
    global _running, _limiter
    with _lock:
        if not _running:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limiter.restore_original_limits()
