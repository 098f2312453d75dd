"""Temporary folders, which a later run clears away if their own was killed."""

from __future__ import annotations

import glob
import os
import shutil
import socket
import tempfile
import time
import weakref
from contextlib import suppress
from typing import Any

import locket

# Some file systems keep a lock to the machine that took it. So the folder of another machine must
# also be this many seconds old.
_LONGEST_RUN = 7 * 86_400


class Scratch:
    """A folder that only this user may enter. It goes when it is closed, or when this object does.

    The process holds a lock in it, which the system frees however the process ends.
    """

    def __init__(self, prefix: str, parent: str | None = None) -> None:
        start = os.path.join(parent or tempfile.gettempdir(), prefix)
        here = f"{socket.gethostname()}-"
        for mark in glob.glob(f"{glob.escape(start)}*/locked"):
            with suppress(OSError, locket.LockError):
                _clear(os.path.dirname(mark), is_from_here=mark.startswith(start + here))
        self.path = tempfile.mkdtemp(prefix=prefix + here, dir=parent)
        lock = locket.lock_file(os.path.join(self.path, "lock"))
        # Without locks there is no mark, and no other run will touch the folder.
        with suppress(OSError):
            lock.acquire()
            open(os.path.join(self.path, "locked"), "x").close()
        self.close = weakref.finalize(self, _remove, self.path, lock, os.getpid())


def _clear(folder: str, is_from_here: bool) -> None:
    status = os.lstat(folder)
    is_ours = not hasattr(os, "getuid") or status.st_uid == os.getuid()
    if is_ours and (is_from_here or status.st_mtime < time.time() - _LONGEST_RUN):
        with locket.lock_file(os.path.join(folder, "lock"), timeout=0):
            shutil.rmtree(folder)


def _remove(folder: str, lock: Any, owner: int) -> None:
    if os.getpid() == owner:  # and not a process that was forked from it
        with suppress(locket.LockError):
            lock.release()
        shutil.rmtree(folder, ignore_errors=True)
