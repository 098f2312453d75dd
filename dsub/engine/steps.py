"""How a method says "this pass, then that", and how such chains are put together.

A chain is written as plain functions, each of which takes a summary and returns the next step. A
generator would read better, but it cannot be sent to another worker, and to replay one there would
mean to keep every summary so far.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

from dsub.data.table import Part, Schema, Table
from dsub.engine.passes import Extent, Pass
from dsub.engine.sharing import Together
from dsub.errors import DsubError

Result = TypeVar("Result", covariant=True)
First = TypeVar("First")
Second = TypeVar("Second")


@dataclass(frozen=True)
class Step(Generic[Result]):
    """A pass, and the function that takes its summary to the next step or to the result."""

    scan: Pass[Any]
    then: Callable[[Any], Step[Result] | Result]


#: What is left of a chain: its next step, or its result.
Chain: TypeAlias = Step[Result] | Result


@dataclass(frozen=True)
class Reads:
    """The most passes of each extent that a chain can take, when they come in this order.

    A survey or a glimpse that comes later counts as a scan.
    """

    #: Glimpses that come first, and may spare the surveys.
    previews: int = 0
    surveys: int = 0
    glimpses: int = 0
    scans: int = 0

    def __add__(self, other: Reads) -> Reads:
        return Reads(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @classmethod
    def most(cls, each: Iterable[Reads]) -> Reads:
        """Enough for any one of these."""
        return cls(*map(max, zip(*map(astuple, each), strict=True)))

    def rounds(self) -> list[Extent]:
        extents: tuple[Extent, ...] = "glimpse", "survey", "glimpse", "scan"
        return [e for e, count in zip(extents, astuple(self), strict=True) for _ in range(count)]


@dataclass(frozen=True)
class Program:
    """All that an engine needs to compute a result from a table."""

    name: str
    table: Table
    #: From the table's schema and its number of parts to the first step.
    begin: Callable[[Schema, int], Chain[Any]]
    reads: Reads
    #: The same rows with fewer columns, if that makes a survey quicker.
    surveyed: Table | None = None
    #: Whether one pass finds rows again by the places that they had in another.
    by_place: bool = True
    #: Whether a scan may hold sums for each of millions of keys, as `Specification.is_keyed` says.
    is_keyed: bool = False


def followed(chain: Chain[First], then: Callable[[First], Chain[Second]]) -> Chain[Second]:
    """The chain, and then the one that `then` makes of its result."""
    if not isinstance(chain, Step):
        return then(chain)
    return Step(chain.scan, partial(_follow, chain.then, then))


def _follow(first: Callable[[Any], Any], then: Callable[[Any], Any], summary: Any) -> Any:
    return followed(first(summary), then)


def jointly(*steps: Step[Any]) -> Step[list[Any]]:
    """Steps that each end after their pass, in one read. The result is a list of theirs."""
    return Step(Together([step.scan for step in steps]), partial(_each_result, steps))


def _each_result(steps: Sequence[Step[Any]], summaries: list[Any]) -> list[Any]:
    return [step.then(summary) for step, summary in zip(steps, summaries, strict=True)]


def attempt(function: Callable[..., First], *arguments: Any) -> First | DsubError:
    """The function's result, or the error that it raised."""
    try:
        return function(*arguments)
    except DsubError as error:
        return error


def side_by_side(
    chains: Sequence[Chain[First | DsubError]], apart: bool = False
) -> Chain[list[First | DsubError]]:
    """One chain that advances all, so that they share each read. Its result is a list of theirs.

    A chain that raises a `DsubError` between its passes has that error as its result. If they
    stand `apart`, so has one that raises it during a pass.
    """
    steps = {k: chain for k, chain in enumerate(chains) if isinstance(chain, Step)}
    # Scans wait for the chains that have cheaper passes to take first.
    for extent in ("survey", "glimpse", "scan"):
        if ready := {k: step.scan for k, step in steps.items() if step.scan.extent == extent}:
            scan = Together(list(ready.values()), apart)
            return Step(scan, partial(_advance, chains, apart, list(ready)))
    return [chain for chain in chains if not isinstance(chain, Step)]


def _advance(
    chains: Sequence[Any], apart: bool, ready: list[int], summaries: list[Any]
) -> Chain[list[Any]]:
    advanced = list(chains)
    for k, summary in zip(ready, summaries, strict=True):
        has_failed = isinstance(summary, DsubError)
        advanced[k] = summary if has_failed else attempt(chains[k].then, summary)
    return side_by_side(advanced, apart)


def at_once(chain: Chain[First], part: Part) -> First:
    """The result of a chain on a table that is this one part, with no engine."""
    while isinstance(chain, Step):
        chain = chain.then(chain.scan.run(part))
    return chain
