"""The light pass, over a few columns, in which a model learns its levels, centres and knots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.data.columns import common_order
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import Extent, Pass
from dsub.errors import DsubError
from dsub.families.kinds import with_censoring
from dsub.formula import doubts
from dsub.formula.expressions.bands import LargestLevel
from dsub.formula.expressions.evaluate import Scope, order_key, undefined
from dsub.formula.expressions.expression import Expression
from dsub.formula.expressions.transforms import State, Transform
from dsub.formula.factor_slopes import with_factor_slopes
from dsub.formula.factors.contrasts import Reference
from dsub.formula.factors.levels import Level, Levels, count_levels, encoded, ordered
from dsub.formula.model import Model, columns_of
from dsub.formula.parsing.terms import too_many_terms
from dsub.formula.recipe import Recipe, finite_numbers
from dsub.formula.rows import WEIGHTING, Rows, Tally, filtered, repeats_of

Declared = tuple[str, bool, tuple[Level, ...]]


@dataclass(frozen=True)
class Findings:
    tally: Tally = field(default_factory=Tally)
    counts: Mapping[str, Counter[Level]] = field(default_factory=dict)
    sketches: Mapping[str, Any] = field(default_factory=dict)
    #: For each factor, the lists of categories that its batches declared, and if they are ordered.
    declared: frozenset[Declared] = frozenset()
    #: The calls of a user's function that gave numbers, and so are no factors.
    numeric: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Survey(Pass[Findings]):
    """Learns whatever rests only on what is already known. Nested transforms take several.

    As in R and formulaic, a transform learns from every row in which its own columns are present.
    """

    model: Model
    counts: Mapping[str, Counter[Level]] = field(default_factory=dict)
    states: Mapping[str, State] = field(default_factory=dict)
    declared: frozenset[Declared] = frozenset()
    numeric: frozenset[str] = frozenset()

    def _ready(self, expression: Expression) -> bool:
        return all(key in self.states for key, _, _ in expression.transforms())

    @cached_property
    def _factors(self) -> dict[str, Expression]:
        return {
            expression.text: expression
            for expression in self.model.modelled()
            if self.model.may_be_categorical(expression)
            and expression.text not in self.numeric
            and expression.text not in self.counts
            and self._ready(expression)
        }

    @cached_property
    def _transforms(self) -> dict[str, tuple[Transform, Expression]]:
        return {
            key: (transform, argument)
            for key, transform, argument in self._calls
            if key not in self.states and self._ready(argument)
        }

    @property
    def needed(self) -> bool:
        return bool(self._factors or self._transforms)

    @property
    def seeks_only_levels(self) -> bool:
        return bool(self._factors) and not self._transforms

    @classmethod
    def recounting(cls, recipe: Recipe) -> Survey:
        """The survey that counts the recipe's levels again, and keeps all else that it learnt."""
        numeric = frozenset(e.text for e in recipe.model.modelled()) - recipe.levels.keys()
        return cls(recipe.model, states=recipe.states, numeric=numeric)

    @cached_property
    def _level_columns(self) -> tuple[str, ...]:
        # With the response, so that a level seen only beside missing responses is none.
        response = self.model.formula.response
        return columns_of([*self._factors.values(), *([response] if response else [])])

    @property
    def _counting(self) -> tuple[str, ...]:
        """A transform learns from each row as often as its frequency weight says."""
        return columns_of(filter(None, [self.model.roles.get("freq_weights")]))

    @cached_property
    def _calls(self) -> list[tuple[str, Transform, Expression]]:
        """All that must learn from the table, with each one's key and argument."""
        calls = [call for expression in self.model.modelled() for call in expression.transforms()]
        return calls + [
            (Reference.key(text), LargestLevel(), factor)
            for text, factor in self.model.factors.items()
            if factor.coding and factor.coding.reference is Reference.LARGEST
        ]

    @property
    def _exposures(self) -> list[Expression]:
        """Their product is what a row counts for, if any transform goes by exposure."""
        if not any(transform.by_exposure for _, transform, _ in self._calls):
            return []
        return list(filter(None, map(self.model.roles.get, ("exposure", *WEIGHTING))))

    @property
    def _whole_rows(self) -> tuple[str, ...]:
        """As in mgcv, a smooth learns only from the rows that lack no value."""
        return self.model.used if any(each.takes_several for _, each, _ in self._calls) else ()

    @property
    def extent(self) -> Extent:
        return "survey"

    @property
    def request(self) -> Request:
        arguments = columns_of(argument for _, argument in self._transforms.values())
        levels = self._level_columns if self._factors else ()
        exposures = columns_of(self._exposures if self._transforms else ())
        return self.model.request(
            [*levels, *arguments, *self._counting, *exposures, *self._whole_rows]
        )

    def columns(self) -> tuple[str, ...]:
        """The table's columns that this survey or a later one may read."""
        response = self.model.formula.response
        learning = [e for e in self.model.modelled() if e.depth or self.model.may_be_categorical(e)]
        names = columns_of([*learning, *filter(None, [response]), *self._exposures])
        return self.model.request([*names, *self._counting, *self._whole_rows]).columns

    def start(self) -> Findings:
        return Findings()

    def run(self, part: Part) -> Findings:
        findings = self.start()
        for batch in part.read(self.request):
            findings = self.add(findings, batch)
            if not self._transforms and findings.numeric == self._factors.keys():
                break
        return findings

    def add(self, summary: Findings, batch: Batch) -> Findings:
        passed = filtered(batch, self.model)
        sketches, whole = {}, passed.complete(self._whole_rows, optional=self.model.optional)[0]
        for key, (transform, argument) in self._transforms.items():
            exposures = self._exposures if transform.by_exposure else []
            columns = [*argument.columns, *self._counting, *columns_of(exposures)]
            optional = set(columns).difference(*(e.needed for e in (argument, *exposures)))
            optional -= set(self._counting)
            rows = (
                whole if transform.takes_several else passed.complete(columns, optional=optional)[0]
            )
            if (repeats := repeats_of(rows, self.model)) is not None:
                rows, repeats = rows.where(repeats > 0), repeats[repeats > 0]
            if len(rows):
                scope = self._scope(rows)
                labels = scope.array(argument) if transform.takes_labels else None
                x = finite_numbers(scope, rows, argument) if labels is None else [labels]
                if exposures:
                    repeats = np.prod(
                        [finite_numbers(scope, rows, e)[0] for e in exposures], axis=0
                    )
                sketches[key] = transform.sketch(x if transform.takes_several else x[0], repeats)
        columns = list(self._level_columns if self._factors else ())
        rows, missing_in = passed.complete(columns, optional=self.model.optional)
        lost = batch.size - len(passed), len(passed) - len(rows)
        tally = Tally(batch.size, *lost, 0, missing_in)
        return self.merge(summary, replace(self.levels_in(rows), tally=tally, sketches=sketches))

    def levels_in(
        self, rows: Rows, counted: Mapping[str, Counter[Level]] | None = None
    ) -> Findings:
        """What these rows, which lack no value, show of the factors, unless they are `counted`."""
        counts, declared, numeric = {}, set(), set()
        for text, factor in self._factors.items() if len(rows) else ():
            array = self._scope(rows).array(factor)
            is_coded = pa.types.is_dictionary(array.type)
            if not is_coded and not self.model.is_categorical(factor):
                numeric.add(text)
                continue
            counts[text] = count_levels(array) if counted is None else counted[text]
            if any(level != level for level in counts[text]):
                raise undefined(text)
            is_listed = self.model.sources.get(factor.column or "") in self.model.schema.listed
            if is_coded and (array.type.ordered or is_listed):
                declared.add((text, array.type.ordered, tuple(encoded(array)[0])))
        return Findings(counts=counts, declared=frozenset(declared), numeric=frozenset(numeric))

    def merge(self, first: Findings, second: Findings) -> Findings:
        counts = {
            text: first.counts.get(text, Counter()) + second.counts.get(text, Counter())
            for text in self._factors
        }
        limit = self.model.specification.max_terms
        for text, levels in counts.items():
            if (
                len(levels) > limit
                and "stop" in self.model.roles
                and text not in self.model.factors
            ):
                raise DsubError(
                    f'the event "{text}" holds at least {len(levels):,} values, and not two. '
                    "Write the time first and the event last: Surv(time, event)."
                )
            if len(levels) > limit:
                raise too_many_terms(f'"{text}" has at least {len(levels):,} levels, more', limit)
        sketches = dict(first.sketches)
        for key, sketch in second.sketches.items():
            sketches[key] = sketches[key].merge(sketch) if key in sketches else sketch
        declared, numeric = first.declared | second.declared, first.numeric | second.numeric
        return Findings(first.tally.merge(second.tally), counts, sketches, declared, numeric)

    def after(self, findings: Findings) -> Survey:
        """The next survey, which knows the levels and constants that this one learnt."""
        findings.tally.require_rows()
        states = dict(self.states)
        for key, (transform, _) in self._transforms.items():
            try:
                if key not in findings.sketches:
                    raise ValueError("its column has no values. Leave the term out")
                states[key] = transform.learn(findings.sketches[key])
            except (ValueError, TypeError) as error:
                raise DsubError(f'cannot compute "{key.replace("`", "")}": {error}.') from None
        counts = {**self.counts, **{text: n for text, n in findings.counts.items() if n}}
        declared, numeric = self.declared | findings.declared, self.numeric | findings.numeric
        return Survey(self.model, counts, states, declared, numeric)

    def recipe(self) -> Recipe:
        model, levels = self.model, {}
        doubted: list[str] = []
        for expression in model.modelled():
            text, coding = expression.text, expression.coding
            if (counts := self.counts.get(text)) is None:
                continue
            if coding and coding.levels:
                levels[text] = Levels(coding.levels)
                continue
            stored = model.schema.orders.get(model.sources.get(expression.column or "", ""))
            order = stored or self._order(text, is_ordered=True)
            levels[text] = Levels(ordered(counts, order, model.is_textual(expression)))
            if "stop" in model.roles and expression is model.formula.response:
                levels[text] = Levels(with_censoring(levels[text]))
            if model.is_textual(expression):
                doubted += doubts.joined(text, counts)
            if stored == () and not order:
                doubted += doubts.lost_order(expression, levels[text])
            if listed := [x for x in self._order(text, is_ordered=False) if x in counts]:
                doubted += doubts.reference(model, expression, levels[text], listed)
        orders = {
            order_key(name): {"levels": list(order)}
            for name, order in model.orders.items()
            if order and name in model.used
        }
        return with_factor_slopes(Recipe(model, levels, {**orders, **self.states}, tuple(doubted)))

    def _order(self, text: str, *, is_ordered: bool) -> tuple[Level, ...]:
        return common_order(listed for *key, listed in self.declared if key == [text, is_ordered])

    def _scope(self, rows: Rows) -> Scope:
        return self.model.scope(rows.columns, len(rows), self.states)
