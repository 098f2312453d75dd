"""Several chains of steps side by side, so that each round reads the table once for all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dsub.errors import DsubError
from dsub.passes import Step
from dsub.sampling.block import Together


def lockstep(chains: Sequence[Any], then: Callable[[list[Any]], Any] = list) -> Any:
    """One chain that advances all, and hands their results to `then`.

    Each of `chains` is a step or already a result. A chain that raises a `DsubError` between
    its scans has that error as its result.
    """
    steps = [chain for chain in chains if isinstance(chain, Step)]
    if not steps:
        return then(list(chains))
    scans = [step.scan for step in steps if step.scan is not None]
    return Step(Together(scans) if scans else None, partial(_advance, chains, then))


def followed(chain: Any, then: Callable[[Any], Any]) -> Any:
    """The chain, with its result handed to `then`."""
    if not isinstance(chain, Step):
        return then(chain)
    return Step(chain.scan, partial(_follow, chain.then, then))


def stretched(chain: Any, rounds: int) -> Any:
    """The chain, idle once it has its result until it has taken so many rounds."""
    if not rounds:
        return chain
    step = chain if isinstance(chain, Step) else idle(chain)
    return Step(step.scan, partial(_stretch, step.then, rounds - 1))


def idle(chain: Any) -> Step:
    """The chain, after a round in which it reads nothing."""
    return Step(None, partial(_constant, chain))


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except DsubError as error:
        return error


def _constant(value: Any, _: None) -> Any:
    return value


def _stretch(then: Callable[[Any], Any], rounds: int, summary: Any) -> Any:
    return stretched(then(summary), rounds)


def _follow(first: Callable[[Any], Any], then: Callable[[Any], Any], summary: Any) -> Any:
    return followed(first(summary), then)


def _advance(
    chains: Sequence[Any], then: Callable[[list[Any]], Any], summaries: list[Any] | None
) -> Any:
    waiting = iter(summaries or ())
    advanced = [
        attempt(chain.then, None if chain.scan is None else next(waiting))
        if isinstance(chain, Step)
        else chain
        for chain in chains
    ]
    return lockstep(advanced, then)
