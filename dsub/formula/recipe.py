"""The frozen recipe that turns any partition's columns into the same columns of numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product as cartesian

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints, constant
from dsub.data.columns import decoded
from dsub.data.times import EPOCH, as_python
from dsub.errors import DsubError, escaped, listing
from dsub.families.base import Family
from dsub.families.glm import Glm
from dsub.families.kinds import Censored, Nonlinear, events_of
from dsub.families.survival import Accelerated
from dsub.formula import doubts
from dsub.formula.expressions import uses
from dsub.formula.expressions.evaluate import Scope
from dsub.formula.expressions.expression import Expression, TransformCall
from dsub.formula.expressions.transforms import State
from dsub.formula.factors.contrasts import Coding, Reference
from dsub.formula.factors.indicators import slots_of
from dsub.formula.factors.levels import Coded, Levels, looked_up
from dsub.formula.model import Model, columns_of
from dsub.formula.parsing.bar import EffectTerm
from dsub.formula.parsing.terms import products_of, too_many_terms
from dsub.formula.products import (
    CodedFactor,
    Codes,
    columns_of_product,
    is_sparse,
    slots_of_product,
    width_of,
)
from dsub.formula.rows import WEIGHTING, Rows
from dsub.formula.smooths import Curve, curves_in, smooth_of
from dsub.linalg.design import Design, Lookup, Observations, Stored

# Only dense columns are centred and whitened, which a timestamp times a factor needs. So a model
# with a number times a factor is dense throughout, while that is cheap.
_DENSE_TERMS = 48
#: The roles that are part of the linear predictor.
PREDICTING = ("offset", "exposure")
_FLOATS = pa.float64()
_STORED_INTEGERS = pa.int8(), pa.int32(), pa.int64()


@dataclass(frozen=True)
class Recipe:
    """A model with all that it had to learn from the table."""

    model: Model
    #: By each categorical expression's text.
    levels: Mapping[str, Levels]
    #: By each transform's key, and by `order_key` for a column that is compared in its order.
    states: Mapping[str, State]
    #: The warnings that only the survey can give.
    doubted: tuple[str, ...] = ()

    @cached_property
    def products(self) -> list[list[CodedFactor]]:
        factors = self.model.factors
        terms = tuple(tuple(f.text for f in term) for term in self.model.formula.terms)
        spanning = frozenset(
            text for text, factor in factors.items() if self.adds_up_to_one(factor)
        )
        products = [
            [self.piece(factors[text], reduced) for text, reduced in product]
            for product in products_of(terms, spanning)
        ]
        widths = {":".join(piece.text for piece in p): width_of(p) for p in products}
        limit = self.model.specification.max_terms
        if (total := sum(map(width_of, products))) > limit:
            widest = max(widths, key=widths.__getitem__)
            cause = f'the model has {total:,} terms ({widths[widest]:,} from "{widest}"), more'
            raise too_many_terms(cause, limit)
        if not total:
            raise DsubError("the model has no terms. Name a column, or keep the intercept.")
        mixed = any(is_sparse(p) and any(piece.slots is None for piece in p) for p in products)
        if mixed and total <= _DENSE_TERMS and not self.model.formula.absorbed:
            products = [[piece.densified() for piece in product] for product in products]
        has_constant = not (self.model.formula.absorbed or self.model.specification.has_baseline)
        return [p for p in products if width_of(p) and (p or has_constant)]

    def adds_up_to_one(self, factor: Expression) -> bool:
        """Whether all its columns do, so that it loses one beside an intercept."""
        if factor.coding and factor.coding.indicators:
            return factor.coding.indicators.add_up_to_one
        is_basis = isinstance(tree := factor.tree, TransformCall) and tree.transform.spans_intercept
        return is_basis or factor.text in self.levels

    def piece(self, factor: Expression, reduced: bool) -> CodedFactor:
        text = factor.text
        if text not in self.levels:
            tree = factor.tree
            labels = tree.transform.labels() if isinstance(tree, TransformCall) else None
            return CodedFactor(
                text, [f"{text}[{k}]" for k in labels[reduced:]] if labels else [text]
            )
        levels, coding = self.levels[text], factor.coding or Coding()
        places = np.arange(len(levels), dtype=np.int32)
        if coding.indicators:
            columns = coding.indicators.columns(text, levels, reduced)
            return CodedFactor(
                text, [column.name for column in columns], slots_of(columns, len(levels))
            )
        if not reduced:
            return CodedFactor(text, [f"{text}[{level}]" for level in levels], places)
        if coding.contrasts != "treatment":
            names, matrix = coding.matrix(text, list(levels))
            return CodedFactor(text, names, matrix=matrix)
        reference = self.reference(factor)
        names = [f"{text}[T.{level}]" for i, level in enumerate(levels) if i != reference]
        return CodedFactor(
            text, names, np.where(places == reference, -1, places - (places > reference))
        )

    def reference(self, factor: Expression) -> int:
        """The place of its reference among its levels."""
        text = factor.text
        levels, stated = self.levels[text], (factor.coding or Coding()).reference
        if stated is Reference.LARGEST:
            (stated,) = self.states[Reference.key(text)]["levels"]
        if (place := 0 if stated is None else levels.place(stated)) < 0:
            raise DsubError(
                f'"{text}" has no level {stated!r} in the rows used. '
                f"Its levels are {listing(levels)}."
            )
        return place

    @cached_property
    def names(self) -> list[str]:
        """The terms' names, in the formula's order. A product's first factor varies fastest."""
        names = [
            ":".join(reversed(names)) or "Intercept"
            for product in self.products
            for names in cartesian(*(piece.names for piece in reversed(product)))
        ]
        name, count = Counter(names or [""]).most_common(1)[0]
        if count > 1:
            raise DsubError(
                f'two terms would both be named "{name}". If one is a column, rename it, '
                f"write it as I(`{name}`), or leave it out."
            )
        return names

    @cached_property
    def places(self) -> Ints:
        """For each column of the design, its place in `names`."""
        sparse = [is_sparse(product) for product in self.products for _ in range(width_of(product))]
        return np.argsort(sparse, kind="stable")

    @cached_property
    def curves(self) -> list[Curve]:
        curves, first = list[Curve](), 0
        for product in self.products:
            for own, piece in enumerate(product):
                if call := smooth_of(self.model.factors[piece.text]):
                    names = [each.names for each in product]
                    curves += curves_in(call, self.states[call.key], names, own, first)
            first += width_of(product)
        return curves

    @property
    def has_factors(self) -> bool:
        return bool(self.levels.keys() & self.model.factors.keys())

    @property
    def cells_per_row(self) -> int:
        """How many numbers a row of the design holds."""
        return sum(width_of([p for p in product if p.slots is None]) for product in self.products)

    @cached_property
    def plain_columns(self) -> frozenset[str]:
        """The table's columns that stand in the design as they are, and in no sparse column."""
        sparse = {piece.text for p in self.products if is_sparse(p) for piece in p}
        bare = self._bare.items()
        return frozenset(name for k, name in bare if self.products[k][0].text not in sparse)

    def warnings(self) -> list[str]:
        """What in the formula or its levels is legal, but seldom meant."""
        event = self.model.modelled()[0].text if "stop" in self.model.roles else None
        levels = {text: each for text, each in self.levels.items() if text != event}
        return [*doubts.powers(self.model), *doubts.levels(levels), *self.doubted]

    def notes(self) -> list[str]:
        """What a reader of the coefficients must know, such as the day from which a date counts."""
        model, functions = self.model, self.model.specification.functions
        numeric = [e for e in model.modelled() if not (e.column and e.text in self.levels)]
        if "stop" in model.roles:  # the response is then the event
            numeric = [e for e in numeric if e is not model.formula.response]
        numeric += [model.roles[role] for role in PREDICTING if role in model.roles]
        times = {name for name in model.sources if model.kind(name) == "time"}
        dates = [name for e in numeric for name in uses.counted(e.tree, times, functions)]
        spans = [n for n in columns_of(numeric) if model.kind(n) == "duration"]
        return [
            *(f'"{name}" counts in days since {EPOCH}.' for name in dict.fromkeys(dates)),
            *(f'"{name}" counts in days.' for name in spans),
        ]

    def main_effects(self) -> Iterator[tuple[str, Floats, int]]:
        """Each factor that is a term alone: its text, (levels, columns) coding, and place."""
        first = 0
        for product in self.products:
            if len(product) == 1 and product[0].text in self.levels:
                coding = product[0].densified().matrix
                assert coding is not None
                yield product[0].text, coding, first
            first += width_of(product)

    def codes(self, rows: Rows) -> dict[str, Ints]:
        """For each categorical expression, each row's place among its levels."""
        return {text: np.asarray(each) for text, each in self.coded(rows).items()}

    def coded(self, rows: Rows, *, allow_new: bool = False) -> dict[str, Coded]:
        """With `allow_new` another level is -1, unless the formula lists the levels itself."""
        scope, coded = self._scope(rows), {}
        for expression in self.model.modelled():
            if levels := self.levels.get(expression.text):
                array = scope.array(expression)
                coded[expression.text] = each = levels.coded(array)
                may_be_new = allow_new and not (expression.coding and expression.coding.levels)
                for row in [] if may_be_new else each.unknown()[:1].tolist():
                    (level,) = as_python(decoded(array[row : row + 1]))
                    raise DsubError(
                        f'"{expression.text}" has the level "{escaped(str(level))}" '
                        f"({rows.locate(int(rows.index[row]))}), which the model does not know.\n"
                        f"Its levels are {listing(levels)}. Correct such rows, or leave them out."
                    )
        return coded

    @cached_property
    def _bare(self) -> dict[int, str]:
        """The table's columns that make a term as they are, by the places of their products."""
        alone = {k: p[0].text for k, p in enumerate(self.products) if len(p) == 1}
        return {
            place: name
            for place, text in alone.items()
            if text not in self.levels and (name := self.model.factors[text].column)
        }

    def stored(self, rows: Rows, codes: Codes) -> Stored:
        # Most terms are such columns. To pass them by halves the Python of a wide batch.
        ready = {
            place: column.to_numpy()
            for place, name in self._bare.items()
            if name in rows.finite and (column := rows.columns[name]).type == _FLOATS
        }
        others = [product for place, product in enumerate(self.products) if place not in ready]
        scope, needed = self._scope(rows), {piece.text for p in others for piece in p}
        multiplied = {piece.text for p in others if len(p) > 1 for piece in p}
        numbers = {
            text: finite_numbers(scope, rows, factor, text not in multiplied)
            for text, factor in self.model.factors.items()
            if text in needed and text not in self.levels
        }
        sparse_width = sum(width_of(product) for product in others if is_sparse(product))
        dense: list[Floats] = []
        slots: list[Lookup] = []
        values: list[Floats] = []
        start = 0
        for number, product in enumerate(self.products):
            if number in ready:
                dense.append(ready[number])
                continue
            entries = columns_of_product(product, numbers, codes, len(rows))
            if not is_sparse(product):
                dense += entries.values()
                continue
            slots += [
                slots_of_product(product, codes, start + place, sparse_width) for place in entries
            ]
            values += entries.values()
            start += width_of(product)
        return Stored(len(rows), dense, slots, values, sparse_width, self.products[:1] == [[]])

    def design(self, rows: Rows, codes: Codes) -> Design:
        stored = self.stored(rows, codes)
        slots = np.array([looked_up(*each) for each in stored.slots], np.int32)
        dense = [np.asarray(column, float) for column in stored.dense]
        slots = slots.reshape(len(slots), len(rows))
        return Design(len(rows), dense, slots, stored.values, stored.sparse_width, stored.intercept)

    def slope(self, rows: Rows, effect: EffectTerm, codes: Codes | None = None) -> Floats:
        """(rows,) what the effects of a slope are multiplied by."""
        assert effect.variable is not None
        if effect.label:
            return np.take(effect.by_level, (codes or self.coded(rows))[effect.variable.text])
        return self._finite(rows, effect.variable)[0]

    def offset(self, rows: Rows) -> Floats:
        """The offset plus the logarithm of the exposure."""
        roles = self.model.roles
        offset = (
            self._finite(rows, roles["offset"])[0]
            if "offset" in roles
            else constant(0.0, len(rows))
        )
        if "exposure" in roles:
            logs = np.log(self._positive(rows, "exposure", "must be above 0"))
            return np.asarray(offset + logs if "offset" in roles else logs)
        return offset

    def weights(self, rows: Rows) -> tuple[Floats, Floats | None]:
        """(rows,) each: the product of all the weights, and the frequency weights if any."""
        roles = [role for role in WEIGHTING if role in self.model.roles]
        given = {role: self._positive(rows, role, "cannot be negative") for role in roles}
        product = reduce(np.multiply, given.values()) if given else constant(1.0, len(rows))
        return product, given.get("freq_weights")

    def response(self, rows: Rows, family: Family, codes: Codes) -> Floats:
        """Integers stay as they are stored."""
        expression, roles = self.model.formula.response, self.model.roles
        assert expression is not None
        if isinstance(family, Censored):
            return self._censored(rows, family, codes)
        if expression.text in codes:
            return np.asarray(codes[expression.text])
        counts, *others = finite_numbers(self._scope(rows), rows, expression, as_stored=True)
        if others:
            raise DsubError(f'the response "{expression.text}" must be a single column.')
        if "trials" in roles:
            response = counts / self._positive(rows, "trials", "cannot be negative")
            need = "but it must lie from 0 to the trials"
        else:
            response, need = counts, f'but family "{family.name}" needs {family.support}'
        if (bad := family.outside(response if isinstance(family, Glm) else 1.0 * response)).any():
            raise rows.refuse(bad, expression, counts, need)
        return response

    def times(self, rows: Rows) -> tuple[Floats | None, Floats]:
        """(rows,) each: the start, if `Surv` has one, and the stop."""
        roles = {x: self.model.roles[x] for x in ("start", "stop") if x in self.model.roles}
        times = {role: self._finite(rows, expression)[0] for role, expression in roles.items()}
        for role, values in times.items():
            if values.min(initial=0.0) < 0:
                raise rows.refuse(values < 0, roles[role], values, "but a time cannot be negative")
        start, stop = times.get("start"), times["stop"]
        if start is not None and (bad := stop <= start).any():
            need = f'which is not after its start: "{roles["start"].text}" is {start[bad][0]:g}'
            raise rows.refuse(bad, roles["stop"], stop, need)
        return start, stop

    def _censored(self, rows: Rows, family: Family, codes: Codes) -> Floats:
        """(2, rows) the events, and the times: their logs, for a family that takes those."""
        event = self.model.modelled()[0]
        levels, places, stop = self.levels[event.text], codes[event.text], self.times(rows)[1]
        table, response = events_of(levels), np.empty((2, len(rows)))
        if isinstance(places, Coded):
            table, places = table[places.places], places.index
        events = table.take(places, out=response[0], mode="clip")
        if np.isnan(table).any() and (bad := np.isnan(events)).any():
            label = levels[np.asarray(codes[event.text])[first := bad.argmax()]]
            place = rows.locate(int(rows.index[first]))
            raise DsubError(
                f'the event "{event.text}" holds {label!r} ({place}), '
                f"but must be 0 or 1, true or false, or 1 or 2. Its values are {listing(levels)}.\n"
                f"Say which is the event, as in Surv(time, {event.text} == {levels[-1]!r})."
            )
        if not isinstance(family, Accelerated):
            response[1] = stop
            return response
        if not stop.all() and (bad := (stop == 0) & (events > 0)).any():
            need = f'but family "{family.name}" gives an event at time 0 no chance'
            raise rows.refuse(bad, self.model.roles["stop"], stop, need)
        # A row that is censored at 0 says nothing, and so does one at the least positive time.
        np.log(np.maximum(stop, 1e-300), out=response[1])
        return response

    def observations(self, rows: Rows, family: Family, codes: Codes) -> Observations:
        response = np.asarray(self.response(rows, family, codes), float)
        weights, repeats = self.weights(rows)
        design = self.design(rows, codes)
        if isinstance(family, Nonlinear):
            matrix = design.full_matrix()
            response = np.vstack([response, matrix.T[np.argsort(self.places)]])
            design = Design(
                len(rows), [constant(1.0, len(rows))], design.slots[:0], [], 0, intercept=True
            )
        return Observations(design, response, self.offset(rows), weights, repeats)

    def parameter_places(self, family: Family) -> Ints:
        """`places`, for all of the family's parameters."""
        places = np.zeros(1, int) if isinstance(family, Nonlinear) else self.places
        return np.concatenate([places + k * len(places) for k in range(family.predictors)])

    def _scope(self, rows: Rows) -> Scope:
        return self.model.scope(rows.columns, len(rows), self.states)

    def _finite(self, rows: Rows, expression: Expression) -> list[Floats]:
        return finite_numbers(self._scope(rows), rows, expression)

    def _positive(self, rows: Rows, role: str, need: str) -> Floats:
        expression = self.model.roles[role]
        values = self._finite(rows, expression)[0]
        if (bad := values <= 0).any():
            raise rows.refuse(bad, expression, values, f"but the {role} {need}")
        return values


def finite_numbers(
    scope: Scope, rows: Rows, expression: Expression, as_stored: bool = False
) -> list[Floats]:
    """With `as_stored`, a column of the integers that the kernel reads is not converted."""
    column = rows.columns.get(expression.column or "") if as_stored else None
    if column is not None and column.type in _STORED_INTEGERS and not column.null_count:
        return [column.to_numpy()]
    # Models share what they compute, but not a transform, whose constants may differ.
    computed = {} if rows.computed is None or expression.depth else rows.computed
    if expression.text in computed:
        return list(computed[expression.text])
    columns = scope.numbers(expression)
    if expression.column not in rows.finite:
        for column in columns:
            if not (finite := np.isfinite(column)).all():
                need = "but a fit needs finite numbers, not infinite or undefined ones"
                raise rows.refuse(~finite, expression, column, need)
        computed[expression.text] = columns
    return columns
