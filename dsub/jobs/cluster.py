"""The `[cluster]` table of a job file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dask.utils import parse_bytes

from dsub.errors import DsubError, listing, suggest

IN_PROCESS = ("threads", "processes", "sync")
BATCH = ("slurm", "pbs", "sge", "lsf")

# Nothing that a shell or a batch system takes for more than one word.
_WORD = re.compile(r"\w[\w.,:@/+=-]*", re.ASCII)


@dataclass(frozen=True)
class Tls:
    """The files with which a client proves itself to a scheduler, and checks it."""

    ca: str
    cert: str
    key: str


@dataclass(frozen=True)
class Driver:
    """The batch job that `dsub submit` queues. What is left out is as for a worker's job."""

    cores: int | None = None
    memory: str | None = None
    walltime: str | None = None
    queue: str | None = None
    directives: Sequence[str] | None = None


@dataclass(frozen=True)
class Cluster:
    scheduler: str = "threads"
    #: How many to start, or to wait for. With 0, a batch job's driver does the work itself.
    workers: int | None = None
    #: For each worker.
    cores: int | None = None
    memory: str | None = None
    #: The seconds within which the scheduler and a first worker must be there.
    wait: float | None = None
    tls: Tls | None = None
    walltime: str | None = None
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    python: str | None = None
    directives: Sequence[str] = ()
    prologue: Sequence[str] = ()
    #: A master or a Connect address, for the stages that name none.
    spark: str | None = field(default=None, repr=False)
    driver: Driver = field(default_factory=Driver)

    def __post_init__(self) -> None:
        names = (*IN_PROCESS, "local", *BATCH)
        if self.scheduler not in names and ":" not in self.scheduler:
            raise DsubError(
                f'there is no scheduler "{self.scheduler}".{suggest(self.scheduler, names)}\n'
                f"Give {listing(names)}, or an address such as tcp://127.0.0.1:8786."
            )
        if self.workers is not None and self.workers < 0:
            raise DsubError(f"cluster.workers must be 0 or more, not {self.workers}.")
        if self.wait is not None and not 0 < self.wait < 1e9:
            raise DsubError(f"cluster.wait must be a number of seconds above 0, not {self.wait}.")
        if self.tls is not None and self.scheduler.startswith("tcp://"):
            raise DsubError(
                "cluster.tls is set, so the scheduler's address must start with tls://."
            )
        _check_resources(self, "cluster")
        _check_resources(self.driver, "cluster.driver")

    @property
    def patience(self) -> float:
        return self.wait or (3600 if self.scheduler in BATCH else 60)


def _check_resources(asked: Cluster | Driver, place: str) -> None:
    if asked.cores is not None and asked.cores < 1:
        raise DsubError(f"{place}.cores must be 1 or more, not {asked.cores}.")
    try:
        enough = asked.memory is None or parse_bytes(asked.memory) >= 2**20
    except (ValueError, OverflowError):
        enough = False
    if not enough:
        raise DsubError(f'{place}.memory must be a size such as "8GB", not {asked.memory!r}.')
    for key in ("walltime", "queue", "account", "interface"):
        if (value := getattr(asked, key, None)) is not None and not _WORD.fullmatch(value):
            raise DsubError(
                f"{place}.{key} goes into a batch script, so it must be one word, not {value!r}.\n"
                "Use only letters, digits and the signs _ . , : @ / + = -"
            )
    for line in asked.directives or ():
        if not line.isprintable():
            raise DsubError(f"{place}.directives holds a line break. Give one item for each line.")
