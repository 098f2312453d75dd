"""A table's rows as the points of a design: √weight · f(x), a cache-sized chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Floats, constant
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.glm import as_glm
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.linalg.basis import Basis
from dsub.linalg.design import Design
from dsub.samplers.slopes import Metric

_CHUNK_CELLS = 2**17


def dense_chunks(design: Design, width: int = 0) -> Iterator[tuple[slice, Floats]]:
    """Consecutive rows as new (terms, rows) arrays; fewer if the caller makes `width` of each."""
    step = max(256, _CHUNK_CELLS // max(design.width, width))
    dense = len(design.dense)
    for start in range(0, design.size, step):
        span = slice(start, min(start + step, design.size))
        # A spare last row takes the entries of the reference levels.
        chunk = np.empty((design.width + 1, span.stop - start))
        for row, column in zip(chunk, design.dense, strict=False):
            row[:] = column[span]
        chunk[dense:] = 0
        for slots, values in zip(design.slots, design.values, strict=True):
            chunk[dense + slots[span], np.arange(chunk.shape[1])] = values[span]
        yield span, chunk[:-1]


@dataclass(frozen=True)
class LocalModel:
    """A model without its response, at a guess of its coefficients."""

    recipe: Recipe
    family: Family
    #: (terms,) in the design's order. None gives every row the same information.
    coefficients: Floats | None = None

    @np.errstate(all="ignore")
    def weights(self, block: Block, *, checked: bool = True) -> Floats | None:
        """(rows,) the Fisher information about each row's linear predictor; None for all 1."""
        model, weights = self.recipe.model, None
        if self.coefficients is not None:
            eta = block.design.times(self.coefficients) + self.recipe.offset(block.rows)
            weights = as_glm(self.family).fisher(eta)
        if "weights" in model.roles:
            scope = model.scope(block.rows.columns, len(block), {})
            weights = scope.numbers(model.roles["weights"])[0] * (1 if weights is None else weights)
        if (
            checked
            and weights is not None
            and not (good := (weights >= 0) & (weights < 1e250)).all()
        ):
            place = block.rows.locate(int(block.rows.index[np.argmin(good)]))
            raise DsubError(
                f'family "{self.family.name}" gives {place} a weight that is negative or not '
                "finite.\nLook for an extreme value in that row, or give a better guess with "
                "coefficients= (--coefficients) or pilot= (--pilot)."
            )
        return weights


@dataclass(frozen=True)
class Points:
    """√weight · (f − centre) @ matrix, for a row f of the design matrix."""

    local: LocalModel
    #: (terms,) and (terms, terms)
    centre: Floats
    matrix: Floats

    def times(self, matrix: Floats) -> Points:
        return replace(self, matrix=self.matrix @ matrix)

    def chunks(
        self, block: Block, width: int = 0, *, checked: bool = True
    ) -> Iterator[tuple[slice, Floats]]:
        weights, scales = self.local.weights(block, checked=checked), np.diag(self.matrix)
        is_diagonal = np.count_nonzero(self.matrix) == np.count_nonzero(scales)
        for span, chunk in dense_chunks(block.design, width):
            chunk -= self.centre[:, None]
            if is_diagonal:
                chunk *= scales[:, None]
            else:
                chunk = self.matrix.T @ chunk
            if weights is not None:
                chunk *= np.sqrt(weights[span])
            yield span, chunk

    def of(self, block: Block, *, checked: bool = True) -> Floats:
        """(rows, terms)"""
        points = np.empty((len(block), len(self.centre)))
        for span, chunk in self.chunks(block, checked=checked):
            points[span] = chunk.T
        return points

    def squares(self, block: Block) -> Floats:
        """(rows,) each point's squared length."""
        squares = np.empty(len(block))
        for span, chunk in self.chunks(block):
            squares[span] = np.einsum("ij,ij->j", chunk, chunk)
        return squares

    def metric(self, dense: int) -> Metric:
        """For the kernel, which gives the `squares` of a design with so many dense columns.

        It centres those alone. Points are centred only beside an intercept, whose row of the matrix
        can so take up the centres of the others.
        """
        matrix, terms = self.matrix.copy(), len(self.centre)
        matrix[0] -= self.centre[dense:] @ matrix[dense:]
        basis = Basis(self.centre[:dense], np.eye(dense), np.eye(terms), np.ones(terms, bool))
        return Metric(basis, matrix @ matrix.T)

    def rough_squares(self, block: Block) -> Floats:
        """`squares`, without writing out the factors. Nearly collinear terms cost it digits."""
        if not len(block) or not (design := block.design).sparse_width:
            return self.squares(block)
        weights = self.local.weights(block)
        weights = constant(1.0, len(block)) if weights is None else weights
        return np.maximum(self.metric(len(design.dense)).squares(design, weights), 0)
