"""From the name or address of a scheduler to Dask's settings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import dask

from dsub.errors import DsubError, suggest

_LOCAL = ("threads", "processes", "sync")


@contextmanager
def scheduled(scheduler: str) -> Iterator[None]:
    if scheduler in _LOCAL:
        with dask.config.set(scheduler=scheduler, chunksize=1):
            yield
        return
    if ":" not in scheduler:
        raise DsubError(
            f'there is no scheduler "{scheduler}".{suggest(scheduler, _LOCAL)}\n'
            "Give threads, processes, sync, or an address such as tcp://127.0.0.1:8786."
        )
    from distributed import Client

    try:
        client = Client(scheduler)
    except (OSError, ValueError) as error:
        raise DsubError(
            f"cannot reach a Dask scheduler at {scheduler}: {error}.\n"
            "Check the address, and that the scheduler is running."
        ) from None
    with client:
        yield
