"""What the user asked for, matched with a table's columns."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

from dsub.data.table import Kind, Request, Schema
from dsub.engine.steps import attempt
from dsub.errors import DsubError
from dsub.formula import smooths
from dsub.formula.expressions import uses
from dsub.formula.expressions.evaluate import Scope
from dsub.formula.expressions.expression import Expression, is_call, parse
from dsub.formula.expressions.functions import Functions
from dsub.formula.expressions.transforms import State
from dsub.formula.factors.contrasts import Coding
from dsub.formula.factors.levels import Levels, as_level
from dsub.formula.helping import helping_columns
from dsub.formula.parsing import naming
from dsub.formula.parsing.bar import has_bar, no_random_slope
from dsub.formula.parsing.spellings import without_times
from dsub.formula.parsing.terms import Formula, expressions_in, read_formula
from dsub.model_options import default

Way = TypeVar("Way")

Made = TypeVar("Made")


@dataclass(frozen=True)
class Specification:
    """The texts that define a model's rows and columns."""

    formula: str
    #: By role ("offset", "exposure", "weights", "where"): a column's name or an expression.
    roles: Mapping[str, str] = field(default_factory=dict)
    functions: Functions = field(default_factory=dict)
    max_terms: int = default("max_terms")
    #: Whether the response is a label, even if it is a number.
    labelled: bool = False
    #: Whether it may read columns exactly (see `Request`). Older files were made without.
    exact: bool = True
    #: Named expressions, which stand wherever a column can.
    columns: Mapping[str, str] = field(default_factory=dict)
    #: The columns that come along with each row, to predict a response that it lacks; or all.
    assist: bool | Sequence[str] = False
    #: Whether a baseline hazard takes the intercept's place, which then has no column.
    has_baseline: bool = False

    @property
    def has_clusters(self) -> bool:
        """Whether scores are summed by cluster, or by period."""
        return bool(_clustering(self.roles))

    @property
    def is_keyed(self) -> bool:
        """Whether its fit sums by level, cluster or stratum, of which there may be millions."""
        has_strata = any(role.startswith("strat") for role in self.roles)
        return self.has_clusters or has_strata or has_bar(self.formula)

    @property
    def has_smooths(self) -> bool:
        texts = " ".join(map(str, [self.formula, *self.columns.values()]))
        if not re.search(r"\b(s|te)\s*\(", texts):  # which spares most formulas a parse
            return False
        calls = expressions_in(without_times(self.formula)[0], self.functions).values()
        named = naming.definitions(self.columns, self.functions).values()
        return any(map(smooths.smooth_of, [*calls, *named]))

    def surveys(self) -> int:
        """How many surveys must follow one another, at most. It checks the formula too."""
        expressions = list(expressions_in(without_times(self.formula)[0], self.functions).values())
        expressions += [x.by for x in map(smooths.smooth_of, expressions) if x and x.by]
        named = naming.definitions(self.columns, self.functions)
        expressions = [*(naming.written_out(e, named) for e in expressions), *named.values()]
        is_factor = (e.coding is not None or uses.is_text(e.tree) for e in expressions)
        depths = (
            e.depth + (factor or self.labelled)
            for e, factor in zip(expressions, is_factor, strict=True)
        )
        return max([1, *depths])


@dataclass(frozen=True)
class Model:
    """A specification, parsed against a schema. It has not yet learnt from the rows."""

    specification: Specification
    schema: Schema
    formula: Formula
    roles: Mapping[str, Expression]
    #: Each column's name in the expressions → its name in the table.
    sources: Mapping[str, str]
    #: The levels of the ordered columns that are compared by size, in the table of the fit.
    orders: Mapping[str, Levels] = field(default_factory=dict)
    #: Further columns that come along with each row, whatever they hold.
    carried: tuple[str, ...] = ()

    @classmethod
    def resolve(cls, specification: Specification, schema: Schema) -> Model:
        if schema.sheets:
            return on_one_sheet(schema, partial(cls.resolve, specification))
        functions, (text, timing) = specification.functions, without_times(specification.formula)
        times = roles_of(replace(specification, roles=timing), schema)
        names = [name for name in schema.kinds if name not in columns_of(times.values())]
        formula = read_formula(text, names, functions, specification.max_terms)
        if specification.has_baseline and () not in formula.terms:
            formula = replace(formula, terms=((), *formula.terms))
        named = naming.definitions(specification.columns, functions)
        formula = naming.in_formula(smooths.with_by_terms(formula), named)
        if specification.labelled and formula.response is not None:
            response = replace(formula.response, coding=formula.response.coding or Coding())
            formula = replace(formula, response=response)
        roles = roles_of(specification, schema) | times
        for role, expression in roles.items():
            if expression.depth:
                raise DsubError(
                    f'{role} "{expression.text}" must be computed row by row: '
                    "center, scale, poly, splines, qcut and lump belong in the formula."
                )
        model = cls(specification, schema, formula, roles, {}).matched(schema)
        amounts = {"weights", "freq_weights", "trials", "exposure"}
        for role in roles.keys() & (amounts if "start" in roles else {*amounts, "stop"}):
            if (name := roles[role].column) and model.kind(name) == "time":
                raise DsubError(
                    f'{role} "{name}" holds dates. Give a length of time, such as "end - start".'
                )
        for effect in model.formula.effects if model.formula.random else ():
            x = effect.variable
            has_columns = x and any(transform.labels() for _, transform, _ in x.transforms())
            if x and (has_columns or x.depth > 1):
                raise no_random_slope(specification.formula, effect.term)
        formula = smooths.with_constants(model.formula, model.is_categorical)
        model = replace(model, formula=formula, orders=orders_of(model))
        return model.carrying(model.helping()) if specification.assist else model

    def matched(self, schema: Schema) -> Model:
        """The same model on a table with this schema."""
        if schema.sheets:
            return on_one_sheet(schema, self.matched)
        sources = {name: schema.find(name) for name in columns_of(self.expressions())}
        for name in sources.values():
            if schema.kinds[name] == "other":
                raise DsubError(
                    f'column "{name}" holds no numbers, text, booleans, dates or durations. '
                    "Convert it, or leave it out of the model."
                )
        schema = schema.as_written(sources[name] for name in self._used_as(uses.quoted))
        return replace(self, schema=schema, sources=sources)

    def helping(self) -> list[str]:
        """The table's names of the columns that `Specification.assist` stands for."""
        responses = columns_of(filter(None, [self.formula.response]))
        never = [self.sources[name] for name in responses]
        return helping_columns(self.schema, self.specification.assist, never)

    def listed(self, assist: bool | Sequence[str]) -> list[str]:
        """The table's names of the helping columns that the user named one by one."""
        return [] if isinstance(assist, bool) else list(map(self.schema.find, assist))

    def carrying(self, names: Sequence[str]) -> Model:
        """The same model, whose rows hold these columns of the table too."""
        carried = tuple(name for name in names if name not in map(self.sources.get, self.used))
        return replace(self, carried=carried, sources={**{n: n for n in carried}, **self.sources})

    def requiring(self, names: Sequence[str]) -> Model:
        """The same model, on the rows that have a value in each of these columns too."""
        roles = {f"needs {name}": Expression.of_column(name) for name in names}
        return replace(self, roles={**self.roles, **roles}).matched(self.schema)

    def kind(self, name: str) -> Kind:
        """Of a column, by its name in the expressions."""
        return self.schema.kinds[self.sources[name]]

    @cached_property
    def factors(self) -> dict[str, Expression]:
        """The factors on the right of the formula, by their text."""
        return {factor.text: factor for term in self.formula.terms for factor in term}

    @property
    def clusters(self) -> list[Expression]:
        """The ways in which the standard errors are clustered. Driscoll–Kraay's is the period."""
        return [self.roles[role] for role in _clustering(self.roles)]

    @property
    def absorbed(self) -> list[Expression]:
        """The expressions that name the levels after the bar."""
        return [part for effect in self.formula.effects for part in effect.factor]

    @property
    def strata(self) -> list[Expression]:
        """The expressions whose combinations have each a baseline hazard."""
        return [expression for role, expression in self.roles.items() if role.startswith("strata")]

    @property
    def groupings(self) -> list[Expression]:
        """What tells the groups apart, where the model is fitted within each."""
        return [expression for role, expression in self.roles.items() if role.startswith("by")]

    def modelled(self) -> list[Expression]:
        """The response, the factors, the instruments, and the variables of absorbed slopes."""
        formula = self.formula
        instruments = {factor.text: factor for term in formula.instruments for factor in term}
        factors = (instruments | self.factors).values() if instruments else self.factors.values()
        variables = (effect.variable for effect in formula.effects)
        return [x for x in (formula.response, *factors, *variables) if x]

    def expressions(self) -> Iterator[Expression]:
        yield from self.modelled()
        yield from self.absorbed
        yield from self.roles.values()

    @cached_property
    def used(self) -> tuple[str, ...]:
        """The columns that give a row's numbers. A gap in one drops it, unless `optional`."""
        where = self.roles.get("where")
        names = columns_of(e for e in self.expressions() if e is not where)
        return tuple(dict.fromkeys([*names, *self.carried]))

    @cached_property
    def optional(self) -> frozenset[str]:
        """The columns that are used only where a missing value has a meaning, as in `fillna`."""
        where = self.roles.get("where")
        return frozenset(self.used).difference(
            *(e.needed for e in self.expressions() if e is not where)
        )

    def is_categorical(self, expression: Expression) -> bool:
        if expression.coding is not None or uses.is_text(expression.tree):
            return True
        return any(self.kind(name) == "text" for name in uses.passed_on(expression.tree))

    def may_be_categorical(self, expression: Expression) -> bool:
        """A user's function may return text, which only its result can tell."""
        is_users = is_call(expression.tree, self.specification.functions)
        return self.is_categorical(expression) or (is_users and not expression.depth)

    def request(self, names: Iterable[str] | None = None) -> Request:
        """What to read for the columns `names` (by default, all) and for the filter."""
        where = self.roles.get("where")
        wanted = [*(self.used if names is None else names), *(where.columns if where else ())]
        columns = tuple(dict.fromkeys(self.sources[name] for name in wanted))
        labels, exact = (frozenset(map(self.sources.__getitem__, x)) for x in self._readings)
        labels, exact = labels | self.schema.always_labels, exact | self.schema.always_exact
        # A text file hands them over as written, so a stray word among numbers is no error.
        carried = frozenset(self.carried).difference(columns_of(self.expressions()))
        written = {n for n in carried if self.schema.textual and self.schema.kinds[n] == "number"}
        return Request(self.schema, columns, labels | written, exact=exact, carried=carried)

    def scope(self, columns: Mapping[str, Any], size: int, states: Mapping[str, State]) -> Scope:
        labels, exact = self._readings
        spelt = frozenset(name for name in labels if self.schema.is_spelt(self.sources[name]))
        stamped = frozenset(name for name in exact if self.kind(name) == "time")
        functions = self.specification.functions
        return Scope(columns, size, functions, states, spelt, stamped, self.orders)

    def is_textual(self, expression: Expression) -> bool:
        """Whether the expression is a column of numbers that come as text."""
        name = expression.column
        return name is not None and self.schema.is_spelt(self.sources[name])

    def _used_as(self, use: Callable[[ast.expr], Iterable[str]]) -> set[str]:
        return {name for e in self.expressions() if not e.column for name in use(e.tree)}

    @cached_property
    def _readings(self) -> tuple[frozenset[str], frozenset[str]]:
        """The columns that are read as labels, and those that are read exactly."""
        clusters = [*self.clusters, *self.absorbed, *self.groupings, *self.strata]
        grouping = [e for e in self.expressions() if e in clusters or self.is_categorical(e)]
        codes = {name for name in self._used_as(uses.quoted) if self.kind(name) == "number"}
        labels = {e.column for e in grouping if e.column and (e.coding or e in clusters)} | codes
        # Dates stay dates, so that they are sorted and filtered by what they mean.
        timed = {name for name in self.sources if self.kind(name) in ("time", "duration")}
        exact = (set(columns_of(grouping)) - timed) | self._used_as(uses.compared)
        exact -= codes  # they are matched as written
        return frozenset(labels - timed), frozenset(exact if self.specification.exact else ())


def on_one_sheet(workbook: Schema, use: Callable[[Schema], Made]) -> Made:
    """What `use` makes of the one sheet for which it raises no error."""
    made = [x for sheet in workbook.sheets if not isinstance(x := attempt(use, sheet), DsubError)]
    if len(made) != 1:
        raise DsubError(workbook.undecided)
    return made[0]


def roles_of(specification: Specification, schema: Schema) -> dict[str, Expression]:
    functions = specification.functions
    named = naming.definitions(specification.columns, functions)
    roles = {
        role: Expression.of_column(text)
        if text in schema.kinds or text in named
        else parse(text, functions)
        for role, text in specification.roles.items()
    }
    for role, expression in roles.items():
        uses.refuse_tilde(role, naming.written_out(expression, named), schema)
    clustering = [role for role in _clustering(roles) if role != "time"]
    ways = [way for role in clustering for way in roles.pop(role).summands()]
    roles |= cluster_roles(list({way.text: way for way in ways}.values()))
    return {role: naming.written_out(each, named) for role, each in roles.items()}


def orders_of(model: Model) -> dict[str, Levels]:
    """The levels of the table's ordered columns that the model compares by size."""
    return {
        name: Levels(map(as_level, model.schema.orders[model.sources[name]]))
        for name in model._used_as(uses.ranked)
        if model.sources[name] in model.schema.orders
    }


def cluster_roles(ways: Sequence[Way]) -> dict[str, Way]:
    """A role for each way of clustering: "cluster", "cluster 2" and so on."""
    return {f"cluster {k + 1}" if k else "cluster": way for k, way in enumerate(ways)}


def _clustering(roles: Iterable[str]) -> list[str]:
    return [role for role in roles if role.startswith("cluster") or role == "time"]


def columns_of(expressions: Iterable[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expression in expressions for name in expression.columns))
