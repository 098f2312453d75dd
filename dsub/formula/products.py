"""A term as a product of coded factors: their numbers and codes go in, and its columns come out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dsub.arrays import Floats, Ints, constant
from dsub.formula.factors.levels import Coded, looked_up
from dsub.linalg.design import Lookup

#: By each categorical expression's text.
Codes = Mapping[str, Ints | Coded]


@dataclass(frozen=True)
class CodedFactor:
    """One factor as it is coded in one product."""

    text: str
    names: list[str]
    #: (levels,) for indicators: each level's column, or -1 for the reference.
    slots: Ints | None = None
    #: (levels, columns) for other contrasts.
    matrix: Floats | None = None

    def densified(self) -> CodedFactor:
        if self.slots is None:
            return self
        indicators = self.slots[:, None] == np.arange(len(self.names))
        return CodedFactor(self.text, self.names, matrix=indicators.astype(float))


def columns_of_product(
    product: list[CodedFactor], numbers: Mapping[str, list[Floats]], codes: Codes, size: int
) -> dict[int, Floats]:
    """A product's columns of numbers, by their place in it when every indicator is the first."""
    entries: list[tuple[int, list[Floats]]] = [(0, [])]
    stride = 1
    for piece in product:
        if piece.slots is None:
            columns = (
                numbers[piece.text][-len(piece.names) :]
                if piece.matrix is None
                else [column.take(np.asarray(codes[piece.text])) for column in piece.matrix.T]
            )
            entries = [
                (place + k * stride, [*arrays, column])
                for k, column in enumerate(columns)
                for place, arrays in entries
            ]
        stride *= len(piece.names)
    return {
        place: reduce(np.multiply, arrays) if arrays else constant(1.0, size)
        for place, arrays in entries
    }


def slots_of_product(product: list[CodedFactor], codes: Codes, first: int, none: int) -> Lookup:
    """(rows,) the sparse column that a product's indicators choose, counted from `first`."""
    shifts, stride = [], 1
    for piece in product:
        if piece.slots is not None:
            # A reference level shifts to `none` or past it, whatever the other factors add.
            table = np.where(piece.slots < 0, none, piece.slots * stride + first).astype(np.int32)
            index = codes[piece.text]
            if isinstance(index, Coded):
                table, index = table[index.places], index.index
            shifts.append(Lookup(table, index))
            first = 0
        stride *= len(piece.names)
    if len(shifts) == 1:
        return shifts[0]
    total = reduce(np.add, (looked_up(*shift) for shift in shifts))
    return Lookup(np.minimum(np.arange(len(shifts) * none + 1, dtype=np.int32), none), total)


def width_of(product: list[CodedFactor]) -> int:
    return math.prod(len(piece.names) for piece in product)


def is_sparse(product: list[CodedFactor]) -> bool:
    return any(piece.slots is not None for piece in product)
