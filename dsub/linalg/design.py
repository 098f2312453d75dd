"""A design matrix that keeps factors as codes, and the rows of a regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints

if TYPE_CHECKING:
    import scipy.sparse


@dataclass(frozen=True)
class Design:
    """Dense columns, followed by `sparse_width` columns that are mostly 0.

    The sparse columns come in blocks. In each block a row has at most one entry.
    """

    size: int
    #: (rows,) each, float64 and contiguous. If there is an intercept, it is the first.
    dense: list[Floats]
    #: (blocks, rows) int32: the sparse column of each entry; `sparse_width` where there is none.
    slots: Ints
    #: (rows,) for each block: the entries.
    values: list[Floats]
    sparse_width: int
    intercept: bool

    @property
    def width(self) -> int:
        return len(self.dense) + self.sparse_width

    def dense_matrix(self) -> Floats:
        """(rows, dense columns), in column order."""
        return np.array(self.dense).reshape(len(self.dense), self.size).T

    def sparse_matrix(self) -> scipy.sparse.csr_array:
        """(rows, sparse columns)."""
        import scipy.sparse

        has_entry = (slots := self.slots.T) < self.sparse_width
        values = np.array(self.values).reshape(self.slots.shape).T
        starts = np.zeros(self.size + 1, np.int32 if self.slots.size < 2**31 else np.int64)
        np.cumsum(has_entry.sum(axis=1, dtype=np.int32), out=starts[1:])
        entries = values[has_entry], slots[has_entry], starts
        return scipy.sparse.csr_array(entries, (self.size, self.sparse_width))

    def full_matrix(self) -> Floats:
        """(rows, all columns), with every 0 written out."""
        return np.hstack([self.dense_matrix(), self.sparse_matrix().toarray()])

    def times(self, coefficients: Floats) -> Floats:
        """(rows,) the product with a vector; (K, rows) with K stacked vectors."""
        if len(coefficients) > self.width:
            return np.array([self.times(block) for block in coefficients.reshape(-1, self.width)])
        product = np.zeros(self.size)
        sparse = np.append(coefficients[len(self.dense) :], 0.0)
        for column, coefficient in zip(self.dense, coefficients, strict=False):
            product += coefficient * column
        for slots, values in zip(self.slots, self.values, strict=True):
            product += sparse[slots] * values
        return product

    def total(self, weights: Floats, centre: Floats) -> Floats:
        """(K, terms) Σ weightᵢ xᵢ for (K, rows) weights, with the dense columns centred."""
        dense = [weights @ (x - middle) for x, middle in zip(self.dense, centre, strict=True)]
        sparse = np.zeros((len(weights), self.sparse_width + 1))
        for slots, values in zip(self.slots, self.values, strict=True):
            sparse += [np.bincount(slots, row * values, self.sparse_width + 1) for row in weights]
        return np.hstack([np.reshape(dense, (len(dense), len(weights))).T, sparse[:, :-1]])

    def ranges(self) -> tuple[Floats, Floats]:
        """(terms,) each column's least value, and its greatest."""
        low, high = np.full((2, self.sparse_width + 1), [[np.inf], [-np.inf]])
        counts = np.zeros(self.sparse_width + 1, int)
        for slots, values in zip(self.slots, self.values, strict=True):
            np.minimum.at(low, slots, values)
            np.maximum.at(high, slots, values)
            counts += np.bincount(slots, minlength=len(counts))
        has_zero = counts < self.size
        low[has_zero], high[has_zero] = np.minimum(low, 0)[has_zero], np.maximum(high, 0)[has_zero]
        dense = np.reshape([(column.min(), column.max()) for column in self.dense], (-1, 2))
        return np.r_[dense[:, 0], low[:-1]], np.r_[dense[:, 1], high[:-1]]

    def take(self, index: Ints) -> Design:
        return Design(
            len(index),
            [column[index] for column in self.dense],
            np.ascontiguousarray(self.slots[:, index]),
            [values[index] for values in self.values],
            self.sparse_width,
            self.intercept,
        )


class Lookup(NamedTuple):
    """`table[codes]`, for a reader that would rather look each row up itself."""

    table: Ints
    #: (rows,)
    codes: Ints


@dataclass(frozen=True)
class Stored:
    """A `Design` as its batch holds it, which is how the kernel reads it.

    A dense column may be of integers, and a block's slots are yet to be looked up.
    """

    size: int
    dense: list[Floats]
    slots: list[Lookup]
    values: list[Floats]
    sparse_width: int
    intercept: bool

    @classmethod
    def of(cls, design: Design) -> Stored:
        same = np.arange(design.sparse_width + 1, dtype=np.int32)
        return cls(**{**vars(design), "slots": [Lookup(same, each) for each in design.slots]})


@dataclass(frozen=True)
class Observations:
    """Rows as numbers. Each array has the shape (rows,)."""

    design: Design
    response: Floats
    offset: Floats
    #: The product of all of a row's weights, its frequency among them.
    weights: Floats
    #: The frequency weights, if there are any.
    repeats: Floats | None = None

    def take(self, index: Ints) -> Observations:
        return Observations(
            self.design.take(index),
            self.response[..., index],
            self.offset[index],
            self.weights[index],
            None if self.repeats is None else self.repeats[index],
        )
