"""The loop of every fit: scan the table, take a step on the summary, check it, and go on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, Step

Result = TypeVar("Result", covariant=True)


class Structure(ABC, Generic[Result]):
    """A model's coefficients in one layout, at the point where the table is to be scanned next."""

    @property
    @abstractmethod
    def scans_left(self) -> int:
        """How many it may still take, with the next."""

    @abstractmethod
    def scan(self) -> Pass[Any]:
        """The pass that adds up the loss and its derivatives at this point."""

    @abstractmethod
    def step(self, scan: Any, summary: Any) -> Verdict[Result]:
        """Minimise the penalised loss that the summary stands for, and check that minimum."""


@dataclass(frozen=True)
class Verdict(Generic[Result]):
    """Only one of the two functions is called."""

    #: The check that failed; None if the step has reached the full-data fit.
    reason: str | None
    #: The point to scan next.
    further: Callable[[], Structure[Result]]
    #: The result, which says so if it failed a check. Its errors may take a pass of their own.
    result: Callable[[], Chain[Result]]


def refine(structure: Structure[Result]) -> Step[Result]:
    return Step(scan := structure.scan(), partial(after_scan, structure, scan))


def after_scan(structure: Structure[Result], scan: Pass[Any], summary: Any) -> Chain[Result]:
    return after_step(structure, structure.step(scan, summary))


def after_step(structure: Structure[Result], verdict: Verdict[Result]) -> Chain[Result]:
    if verdict.reason and structure.scans_left > 1:
        return refine(verdict.further())
    return verdict.result()
