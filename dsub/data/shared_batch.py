"""A batch that keeps what is worked out from it, for the next pass of the same read."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dsub.data.table import Batch

Value = TypeVar("Value")


@dataclass(frozen=True)
class SharedBatch(Batch):
    """A batch that several passes take in turn. Each may use what an earlier one worked out."""

    worked_out: dict[Any, Any] = field(default_factory=dict)


def shared(batch: Batch) -> SharedBatch:
    return batch if isinstance(batch, SharedBatch) else SharedBatch(**vars(batch))


def once(batch: Batch, key: Hashable, make: Callable[[], Value]) -> Value:
    """`make()`, or what it gave to an earlier pass that had this batch. Do not change that."""
    if not isinstance(batch, SharedBatch):
        return make()
    if key not in batch.worked_out:
        batch.worked_out[key] = make()
    value: Value = batch.worked_out[key]
    return value
