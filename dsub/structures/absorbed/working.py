"""A batch goes in, and the weighted least-squares problem of one Newton step comes out.

Newton's step for a GLM is the weighted regression of a *working response*, −slope / curvature, on
the terms and the effects, with the curvatures as weights. For least squares that is the residual.

A *set* of effects has one for each level of a factor: its intercept, or its slope in one variable.
All the sets stand in one array, the intercepts first. A row's "places" are those of its levels in
that array. Only an intercept's level can be dropped.
"""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Floats, Ints
from dsub.compiling import Array, compiled
from dsub.data.shared_batch import once
from dsub.data.table import Batch
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import expected_curvature, extras
from dsub.families.rowwise import typical
from dsub.families.tweedie import Tweedie
from dsub.formula.block import Block
from dsub.formula.expressions.expression import Expression
from dsub.formula.factors.numbering import Keys, Numbering, keys_of, labels_of
from dsub.formula.parsing.bar import EffectTerm, factor_name
from dsub.formula.parsing.terms import Formula
from dsub.formula.recipe import Recipe
from dsub.formula.rows import UNINFORMATIVE, Rows, Tally, repeats_of, usable
from dsub.linalg.cache_hints import AHEAD, prefetch
from dsub.linalg.design import Observations
from dsub.structures.absorbed import limits

#: A level's *removal* is one integer that says in which pass it was dropped, and for which of the
#: `REASONS`. It grows with the pass. A dropped row is counted under its levels' earliest removal.
#: A level that is not dropped has this one.
KEPT = np.iinfo(np.int32).max
REASONS = tuple(UNINFORMATIVE)
_CONSTANT = EffectTerm((Expression("1", ast.Constant(1)),))
_NO_VARIABLE = np.empty(0)


def sets_of(formula: Formula) -> tuple[EffectTerm, ...]:
    """Where no factor has intercepts, a factor of one level comes first.

    Its effect is the intercept if the formula `absorbs_constant`, and is otherwise held at 0.
    """
    return formula.effects if has_intercepts(formula) else (_CONSTANT, *formula.effects)


def has_intercepts(formula: Formula) -> bool:
    return any(effect.variable is None for effect in formula.effects)


def factors_of(formula: Formula) -> int:
    """How many of the sets are of intercepts."""
    return sum(effect.variable is None for effect in sets_of(formula))


def removal(reason: str, passes: int, turn: int = 0) -> int:
    return len(REASONS) * (passes * (limits.MOST_TURNS + 2) + turn) + REASONS.index(reason)


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Where each factor's levels stand among all."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Parameters:
    """Coefficients (terms,) and effects (levels,): a linear predictor, or a change to one."""

    coefficients: Floats
    effects: Floats

    def plus(self, other: Parameters, times: float = 1.0) -> Parameters:
        return Parameters(
            self.coefficients + times * other.coefficients, self.effects + times * other.effects
        )

    def at(self, x: Floats, places: Sequence[Ints], variables: Sequence[Floats]) -> Floats:
        pairs = zip(map(self.effects.take, places), variables, strict=True)
        return self.coefficients @ x + sum(each * v if len(v) else each for each, v in pairs)


@dataclass(frozen=True)
class Separating:
    """The rows that this change moves towards their limit by more than `least` are separated."""

    change: Parameters
    least: float
    removal: int


class FurtherColumns(Protocol):
    """Numbers for each row, which a pass adds up as it does the terms."""

    @property
    def count(self) -> int: ...

    def of(self, work: Working, family: Family) -> Sequence[Floats]: ...


@dataclass(frozen=True)
class Point:
    """The present estimate, with all else that a pass after the first needs to know."""

    #: For each factor, from a level's key to its place.
    numberings: Sequence[Numbering]
    #: (levels,) see `KEPT`.
    removals: Ints
    estimate: Parameters
    #: (levels, terms) the effects that best fit each term. A pass takes them out of the terms.
    term_effects: Floats
    #: (terms + 1,) the first pass's means of the columns, and its working response's mean square
    #: about its own.
    centre: Floats
    spread: float
    #: The step that led here, if it may have to be halved.
    step: Parameters | None = None
    #: The changes that have been shown, or are suspected, to separate some rows.
    separating: tuple[Separating, ...] = ()
    #: Set while the last of `separating` is on trial: see separation.py.
    trial: Literal["fitting", "checking"] | None = None
    #: Only where the pair tables are too large: (levels, any) trial effects. The pass sums each as
    #: one more column, which multiplies it by the normal equations: see `dummies.solution_of`.
    probes: Floats | None = None
    #: Whether rows are weighted by their expected curvature, and not by the loss's own.
    is_expected: bool = False
    #: Only with random effects.
    further: FurtherColumns | None = None

    @property
    def suspects(self) -> bool:
        """Whether the pass adds up one more column: how far the suspected change moves each row."""
        return self.trial == "fitting"

    @property
    def extra_columns(self) -> int:
        probes = 0 if self.probes is None else self.probes.shape[1]
        return self.suspects + probes + (self.further.count if self.further else 0)

    @property
    def spans(self) -> list[slice]:
        return spans_of([numbering.count for numbering in self.numberings])

    @property
    def measured(self) -> Parameters | None:
        """The change whose moves a pass measures: the one on trial, or else the last step."""
        return self.separating[-1].change if self.trial else self.step

    def shortened(self, share: float) -> Point:
        """With only this share of the step that led here."""
        assert self.step is not None
        step = Parameters(share * self.step.coefficients, share * self.step.effects)
        return replace(self, estimate=self.estimate.plus(self.step, share - 1), step=step)

    @cached_property
    def is_dropped(self) -> Bools:
        return np.asarray(self.removals != KEPT)

    @cached_property
    def by_level(self) -> Floats:
        """(levels, 2 + terms) side by side, so that a row finds all its level's numbers at once.

        They are the effect, its `measured` change, and − `term_effects`.
        """
        effects, change = self.estimate.effects, self.measured
        changes = change.effects if change else np.zeros(len(effects))
        return np.column_stack([effects, changes, -self.term_effects])


@dataclass(frozen=True)
class Working:
    """The rows that a step uses. Arrays of one number a row have the shape (rows,)."""

    rows: Rows
    tally: Tally
    #: For each set, the columns that name the rows' levels, and their keys.
    labels: Sequence[Sequence[pa.Array]]
    keys: Sequence[Keys]
    #: For each set; none in the first pass.
    places: Sequence[Ints]
    #: For each set, what its effects are multiplied by. For intercepts it is empty.
    variables: Sequence[Floats]
    observed: Observations
    eta: Floats
    derivatives: Derivatives
    #: (terms + 1, rows) the terms less their effects, the working response, and any extra columns.
    columns: Floats
    #: The user's weight times the loss's curvature.
    weights: Floats
    #: The moves that the last step made, or those of the change on trial.
    moves: Floats | None = None


def is_canonical(family: Family) -> bool:
    """Whether the loss's curvature does not depend on the response."""
    return expected_curvature(family, np.ones(1)) is None and not extras(family)


def outwards(family: Family, y: Floats) -> Floats:
    """-1 or 1 for a response that is fitted best by that infinite predictor; else 0."""
    return np.asarray(family.at_limit(y) * (2.0 * (y > 0) - 1))


def working(batch: Batch, recipe: Recipe, family: Family, point: Point | None) -> Iterator[Working]:
    """The batch in pieces of bounded size. Passes that share a short batch share the work."""
    size = max(limits.BLOCK_CELLS // (len(recipe.names) + 1), 1_000)
    if batch.size > size:
        return (_working(piece, recipe, family, point) for piece in batch.pieces(size))
    key = "working", id(recipe), id(family), id(point)
    return iter([once(batch, key, lambda: _working(batch, recipe, family, point))])


def _working(batch: Batch, recipe: Recipe, family: Family, point: Point | None) -> Working:
    rows, tally = usable(batch, recipe.model)
    scope, sets = (
        recipe.model.scope(rows.columns, len(rows), recipe.states),
        sets_of(recipe.model.formula),
    )
    labels = [labels_of(scope, each.factor) for each in sets]
    keys = list(map(keys_of, labels))
    variables = [
        np.array(recipe.slope(rows, each)) if each.variable else _NO_VARIABLE for each in sets
    ]
    places = [] if point is None else _places(recipe, rows, keys, point)
    if point is not None and (point.separating or point.is_dropped.any()):
        kept, tally = _kept(Block(recipe, rows, tally), family, point, places, variables)
        if not kept.all():
            rows, places, labels = rows.where(kept), [levels[kept] for levels in places], []
            keys = [factor.take(kept) for factor in keys]
            variables = [each[kept] if len(each) else each for each in variables]
    observed = recipe.observations(rows, family, recipe.codes(rows))
    terms = observed.design.width
    # Above the columns stand the first two numbers of `Point.by_level`.
    stack = np.empty((2 + terms + 1 + (point.extra_columns if point else 0), len(rows)))
    fill(columns := stack[2:], observed, recipe.places)
    columns[terms:], moves = 0.0, None
    if point is None:
        eta = _rough(family, observed.response)
        columns[terms] = eta - observed.offset
    else:
        change = point.measured or point.estimate
        if point.suspects:
            columns[terms + 1] = change.at(columns[:terms], places, variables)
        both = np.array([point.estimate.coefficients, change.coefficients])
        np.matmul(both, columns[:terms], out=stack[:2])
        for levels, variable in zip(places, variables, strict=True):
            add_effects(stack, point.by_level, levels, variable)
            if point.probes is not None:
                add_effects(columns[terms + 1 + point.suspects :], point.probes, levels, variable)
        eta, moves = stack[0] + observed.offset, stack[1] if point.measured else None
    with np.errstate(all="ignore"):  # a step that overflows is halved
        derivatives = family.derivatives(observed.response, eta)
        curvature = derivatives.curvature
        if (information := expected_curvature(family, eta)) is not None:
            # The solve for the effects needs weights above 0, even where a loss is concave.
            curvature = np.where(curvature > 0, curvature, limits.CONCAVE_SHARE * information)
            curvature = information if point and point.is_expected else curvature
        columns[terms] -= derivatives.slope / np.maximum(curvature, 1e-100)
        weights = observed.weights * curvature
    work = Working(
        rows,
        tally,
        labels,
        keys,
        places,
        variables,
        observed,
        eta,
        derivatives,
        columns,
        weights,
        moves,
    )
    if point and point.further:
        with np.errstate(all="ignore"):
            columns[terms + 1 :] = point.further.of(work, family)
    return work


def fill(columns: Floats, observed: Observations, places: Ints) -> None:
    """Write the design into the first columns, in the formula's order."""
    design = observed.design
    for place, column in zip(places, design.dense, strict=False):
        columns[place] = column
    columns[places[len(design.dense) :]] = 0.0
    for slots, values in zip(design.slots, design.values, strict=True):
        rows = np.flatnonzero(slots < design.sparse_width)
        columns[places[len(design.dense) + slots[rows]], rows] = values[rows]


def _rough(family: Family, y: Floats) -> Floats:
    """The first pass expands each row's loss near its own response, as R's `glm` does."""
    if isinstance(family, LeastSquares):
        return y
    if isinstance(family, Binary):
        low, high = (family.start(np.array([p]), np.zeros(1), np.ones(1)) for p in (0.25, 0.75))
        return low + (high - low) * y
    if family.outside(np.zeros(1)).any():
        return np.log(y)
    # A count of 0 stands for a tenth of a unit, and an amount of 0 for a tenth of a typical one.
    return np.log(y + 0.1 * (typical(y) if isinstance(family, Tweedie) else 1.0))


def _places(recipe: Recipe, rows: Rows, keys: Sequence[Keys], point: Point) -> list[Ints]:
    places = []
    for k, (numbering, span) in enumerate(zip(point.numberings, point.spans, strict=True)):
        codes = numbering.find(keys[k])
        if codes.min(initial=0) < 0:
            name = factor_name(sets_of(recipe.model.formula)[k].factor)
            raise DsubError(
                f'"{name}" has a level that the first '
                f"pass did not see ({rows.locate(int(rows.index[codes.argmin()]))}), so the table "
                "changed while it was read. Write it to files that stay as they are, and fit those."
            )
        places.append(codes + np.int32(span.start))
    return places


def _kept(
    block: Block, family: Family, point: Point, places: Sequence[Ints], variables: Sequence[Floats]
) -> tuple[Bools, Tally]:
    """(rows,) those that are neither separated nor in a dropped level, and the others' account."""
    is_gone = reduce(np.logical_or, map(point.is_dropped.take, places))
    separated = np.full(len(block), KEPT, np.int32)
    if point.separating:
        observed = block.observations(family)
        fill(terms := np.empty((observed.design.width, len(block))), observed, block.recipe.places)
        side = outwards(family, observed.response)
        for each in point.separating:
            is_far = (each.change.at(terms, places, variables) * side > each.least) & (side != 0)
            separated[is_far] = np.minimum(separated[is_far], each.removal)
        is_gone = is_gone | (separated != KEPT)
    gone, repeats = np.flatnonzero(is_gone), repeats_of(block.rows, block.recipe.model)
    removals = [separated[gone], *(point.removals[levels[gone]] for levels in places)]
    counts = np.bincount(np.minimum.reduce(removals) % len(REASONS)).tolist()
    lost = +Counter(dict(zip(REASONS, counts, strict=False)))
    repeated = block.tally.repeated - (0 if repeats is None else int(np.sum(repeats[gone] - 1)))
    return ~is_gone, replace(block.tally, uninformative=lost, repeated=repeated)


def weights_times(weights: Floats, work: Working, first: int, second: int) -> Floats:
    """Times the variables of these two sets."""
    variables = (work.variables[k] for k in (first, second) if len(work.variables[k]))
    return reduce(np.multiply, variables, weights)


@compiled
def add_effects(columns: Array, effects: Array, places: Array, variable: Array) -> None:
    for i in range(len(places)):
        prefetch(effects, places[min(i + 2 * AHEAD, len(places) - 1)])
        factor = variable[i] if len(variable) else 1.0
        for j in range(effects.shape[1]):
            columns[j, i] += factor * effects[places[i], j]
