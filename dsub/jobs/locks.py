"""A lock beside each local output, so that two runs do not write it at once."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

from dsub.errors import DsubError
from dsub.jobs.logs import log
from dsub.results.store.writing import local_path


def lock_of(out: str) -> Path | None:
    local = local_path(out)
    return local and local.with_name(f".{local.name}.lock")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, so a killed run leaves none that holds.

    Its holder removes the file. A run that waited on that file then locks the one that is there.
    """
    while True:
        with ExitStack() as stack:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(path.open("ab"))
            except OSError as error:
                raise DsubError(
                    f'cannot write in "{path.parent}": {error.strerror}. Choose another out.'
                ) from None
            _acquire(stack, path)
            try:
                if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    continue
            except FileNotFoundError:
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
            return


def _acquire(stack: ExitStack, path: Path) -> None:
    try:
        try:
            stack.enter_context(locket.lock_file(os.fspath(path), timeout=0))
        except locket.LockError:
            log("waiting", f"waiting for another run that writes in {path.parent}")
            stack.enter_context(locket.lock_file(os.fspath(path)))
    except OSError as error:
        message = f"{path.parent} has no locks ({error.strerror}). Start no second run at once."
        log("no lock", message, logging.WARNING)
