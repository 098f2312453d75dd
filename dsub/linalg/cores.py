"""Sharing the linear algebra between passes among the cores, which are idle then.

BLAS's own threads would go on spinning during the next pass, and their number would change the
last digits. Here the pieces, and the order in which they are added, are the same on any machine.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Literal, TypeVar

import numpy as np

from dsub.arrays import Floats

Piece = TypeVar("Piece")
Made = TypeVar("Made")

#: Work of so many multiplications is worth a thread.
_LEAST_WORK = 40_000_000
_cores = ContextVar("cores", default=1)


@contextmanager
def with_cores(count: int) -> Iterator[None]:
    token = _cores.set(count)
    try:
        yield
    finally:
        _cores.reset(token)


def pieces(rows: int, work: float, most: int = 8) -> list[slice]:
    """At `most` so many equal runs of rows, if each row takes so many multiplications."""
    count = 2 ** int(np.log2(np.clip(rows * work / _LEAST_WORK, 1, most)))
    return [slice(k * rows // count, (k + 1) * rows // count) for k in range(count)]


def each(function: Callable[[Piece], Made], among: Sequence[Piece]) -> list[Made]:
    if (threads := min(_cores.get(), len(among))) < 2:
        return list(map(function, among))
    with ThreadPoolExecutor(threads) as pool:  # the context holds NumPy's rules for overflow
        running = [pool.submit(copy_context().run, function, piece) for piece in among]
    return [future.result() for future in running]


def product(rows: Floats, matrix: Floats, order: Literal["C", "F"] = "C") -> Floats:
    """rows @ matrix, with its rows together ("C") or its columns ("F")."""
    out = np.empty((len(rows), matrix.shape[1]), order=order)

    def fill(some: slice) -> None:
        if order == "F":
            np.matmul(matrix.T, rows[some].T, out=out[some].T)
        else:
            np.matmul(rows[some], matrix, out=out[some])

    each(fill, pieces(len(rows), matrix.size))
    return out
