"""Several passes in one read: a list of passes goes in, and a list of their summaries comes out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dsub.data.shared_batch import shared
from dsub.data.table import Batch, Part, Request, Schema
from dsub.engine.passes import Extent, Pass
from dsub.errors import DsubError


@dataclass(frozen=True)
class Together(Pass[list[Any]]):
    """Several passes of the same extent."""

    passes: Sequence[Pass[Any]]
    #: Whether a pass that meets a bad value has the error as its summary, and the others go on.
    apart: bool = False

    @property
    def extent(self) -> Extent:
        return self.passes[0].extent

    @cached_property
    def request(self) -> Request:
        return _joined([each.request for each in self.passes])

    def start(self) -> list[Any]:
        return [each.start() for each in self.passes]

    def add(self, summary: list[Any], batch: Batch) -> list[Any]:
        batch, pairs = shared(batch), zip(self.passes, summary, strict=True)
        return [self._call(each.add, so_far, batch) for each, so_far in pairs]

    def merge(self, first: list[Any], second: list[Any]) -> list[Any]:
        pairs = zip(self.passes, first, second, strict=True)
        return [self._call(each.merge, a, b) for each, a, b in pairs]

    def run(self, part: Part) -> list[Any]:
        summaries: dict[int, Any] = {}
        for places in self._sets:
            some = replace(self, passes=[self.passes[k] for k in places])
            if len(places) == 1 or self.extent == "glimpse":
                widened = _Widened(part, some.request) if len(places) > 1 else part
                made = [self._call(each.run, widened) for each in some.passes]
            else:
                made = Pass.run(some, part)
            summaries.update(zip(places, made, strict=True))
        return [summaries[k] for k in range(len(self.passes))]

    @cached_property
    def _sets(self) -> list[list[int]]:
        """The places of the passes that each read serves."""
        alone = [k for k, p in enumerate(self.passes) if not p.can_share]
        rest = {k: each.request for k, each in enumerate(self.passes) if k not in alone}
        return [*_compatible(rest), *([k] for k in alone)]

    @property
    def can_share(self) -> bool:
        return len(self._sets) == 1 and self.passes[0].can_share

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        for argument in arguments:
            if isinstance(argument, DsubError):
                return argument
        try:
            return function(*arguments)
        except DsubError as error:
            if not self.apart:
                raise
            return error.with_traceback(None)


class _Widened(Part):
    """A part whose glimpse holds the columns of several passes, and is read once for them all."""

    def __init__(self, part: Part, request: Request) -> None:
        self._part, self._request = part, request
        self._glimpses: dict[float, tuple[list[Batch], float]] = {}

    def read(self, request: Request) -> Iterator[Batch]:
        return self._part.read(request)

    def length(self, request: Request) -> int | None:
        return self._part.length(self._request)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        if (share := request.glimpse_share) not in self._glimpses:
            batches, rows = self._part.glimpse(replace(self._request, glimpse_share=share))
            self._glimpses[share] = list(map(shared, batches)), rows
        return self._glimpses[share]


def _joined(requests: Sequence[Request]) -> Request:
    first = requests[0]
    if all(request is first for request in requests):
        return first
    spelt = first.schema.spelt.union(*(request.schema.spelt for request in requests))
    files = [request.files for request in requests]
    return replace(
        first,
        files=None if None in files else frozenset().union(*filter(None, files)),
        schema=replace(first.schema, spelt=spelt),
        columns=tuple(dict.fromkeys(name for request in requests for name in request.columns)),
        labels=first.labels.union(*(request.labels for request in requests)),
        exact=first.exact.union(*(request.exact for request in requests)),
        carried=first.carried.union(*(request.carried for request in requests)),
        most_rows=min(request.most_rows for request in requests),
    )


def _compatible(requests: Mapping[int, Request]) -> list[list[int]]:
    """The requests' places, in sets that one read can serve.

    One read cannot give a text file's column both as numbers and as labels, nor its times both
    with their offsets and without.
    """
    sets: list[tuple[dict[str, Hashable], list[int]]] = []
    for place, request in requests.items():
        schema = request.schema
        asked: dict[str, Hashable] = {
            name: (
                name in request.labels and schema.is_spelt(name),
                name in request.exact and schema.textual and schema.kinds[name] == "time",
            )
            for name in request.columns
        }
        for ways, places in sets:
            if all(ways.get(name, way) == way for name, way in asked.items()):
                ways.update(asked)
                places.append(place)
                break
        else:
            sets.append((asked, [place]))
    return [places for _, places in sets]


def read_alike(schema: Schema, requests: Sequence[Request]) -> Schema:
    """The schema with which these models ask for a column in one way, wherever one way serves."""
    joined = _joined(requests)
    if schema.sheets:
        if any(request.schema.details is not joined.schema.details for request in requests):
            raise DsubError(schema.undecided)
        schema = next(each for each in schema.sheets if each.details is joined.schema.details)
    labels = {name for name in joined.labels if not joined.schema.is_spelt(name)}
    exact = {name for name in joined.exact if not (schema.textual and schema.kinds[name] == "time")}
    return replace(schema, always_labels=frozenset(labels), always_exact=frozenset(exact))
