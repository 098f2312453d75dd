"""Text such as `log(a) > 2`, parsed and checked against a closed list of constructs.

Python's parser builds the tree. Nothing compiles or runs it: `evaluate` walks it.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

from dsub.errors import DsubError, listing, suggest
from dsub.formula.expressions.bands import Cut, Lump, quantile_cut
from dsub.formula.expressions.functions import (
    CONSTANTS,
    INSTEAD,
    LAG_RECIPE,
    LAGS,
    MISSING,
    NUMERIC,
    PLAIN_NAMES,
    SPECIAL,
    Functions,
)
from dsub.formula.expressions.smooths import SmoothTerm
from dsub.formula.expressions.transforms import TRANSFORMS, Transform
from dsub.formula.factors.contrasts import Coding, read_coding
from dsub.formula.factors.indicators import Indicators

MAX_LENGTH = 100_000
MAX_DEPTH = 100

_LEARNING: dict[str, Any] = {**TRANSFORMS, "qcut": quantile_cut, "lump": Lump}
#: With their numbers of columns.
SMOOTHS = {"s": 1, "te": 2}
_FACTORS = "C", "factor", "as.factor", "relevel"
_INDICATORS = "i", "sunab"

STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
NAME = r"`(?P<name>[^`]*)`|(?P<word>[\w.]+)"
_QUOTED_OR_LOGICAL = re.compile(rf"(?P<string>{STRING})|{NAME}|(?P<logical>&&?|\|\|?)")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)


@dataclass(frozen=True, eq=False)
class Expression:
    """A checked expression. In its tree every `Name` is a column, or the name of a function."""

    text: str
    tree: ast.expr
    #: Set where the whole expression is `C(tree, ...)`.
    coding: Coding | None = None

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, _column(name))

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing but a column."""
        return column_name(self.tree) if isinstance(self.tree, ast.Name) else None

    @property
    def columns(self) -> tuple[str, ...]:
        names = (column_name(node) for node in walk(self.tree) if isinstance(node, ast.Name))
        return tuple(dict.fromkeys(names))

    @property
    def needed(self) -> set[str]:
        """The columns without whose value it has none."""

        def inside(node: ast.expr) -> Iterator[str]:
            if isinstance(node, ast.Name):
                yield column_name(node)
            for child in children(node)[is_call(node, (*MISSING, "sunab")) :]:
                yield from inside(child)

        return set(inside(self.tree))

    def summands(self) -> list[Expression]:
        """The columns of a sum of bare names, such as `a + b`; else the expression itself."""
        sums = (
            isinstance(getattr(node, "op", None), ast.Add) or isinstance(node, ast.Name)
            for node in walk(self.tree)
        )
        return [Expression.of_column(name) for name in self.columns] if all(sums) else [self]

    def transforms(self) -> Iterator[tuple[str, Transform, Expression]]:
        """Each call that must first learn from the table: its key, itself and its argument."""
        for node in walk(self.tree):
            if isinstance(node, TransformCall):
                yield node.key, node.transform, Expression(node.key, node.args[0])

    @property
    def depth(self) -> int:
        """How many surveys must follow one another before the expression can be evaluated."""
        return max((1 + inner.depth for _, _, inner in self.transforms()), default=0)


class TransformCall(ast.Call):
    """A call such as `poly(x, 2)`, with its options already read."""

    key: str
    transform: Transform
    #: For a smooth: its columns as they were written, and what it is multiplied by.
    axes: tuple[str, ...] = ()
    by: Expression | None = None


class CutCall(ast.Call):
    """A call of `cut`, with its breaks already read."""

    cut: Cut


def centred(expression: Expression) -> Expression:
    """`center(expression)`, under the same text."""
    call = TransformCall(ast.Name("center"), [expression.tree], [])
    call.transform, call.key = _LEARNING["center"](), f"center({expression.text})"
    return Expression(expression.text, call)


def column_name(node: ast.Name) -> str:
    return node.id[1:-1]


def is_misread(word: str | None) -> bool:
    """Whether Python's parser would respell a bare name, as it does the micro sign in "µg"."""
    return word is not None and not unicodedata.is_normalized("NFKC", word)


def function_name(node: ast.Call) -> str:
    return ast.unparse(node.func)


def parse(text: str, functions: Functions, *, factor: bool = False) -> Expression:
    """Check `text`. Only a formula's `factor` may be a call of `C`."""
    if len(text) > MAX_LENGTH:
        raise DsubError(f"an expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    quoted: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        if match["string"] or (match["word"] and not is_misread(match["word"])):
            return match[0]
        if match["logical"]:  # as in pandas' queries, `a > 1 & b > 1` needs no brackets
            return " and " if "&" in match["logical"] else " or "
        placeholder = f"_dsub_quoted_{len(quoted)}"
        quoted[placeholder] = match["word"] or match["name"]
        return f" {placeholder} "

    try:
        tree = ast.parse(_QUOTED_OR_LOGICAL.sub(rewrite, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if text.partition("(")[0].strip() in set(LAGS).difference(functions):  # as in l(x, 1:3)
            raise DsubError(f'cannot use "{text[:200]}": {LAG_RECIPE}') from None
        raise DsubError(
            f'cannot read the expression "{text[:200]}": {getattr(error, "msg", "it is too deep")}.'
            "\nWrite equality as ==, text in quotes, and an unusual column name in `backticks`."
        ) from None
    checker = _Checker(text, functions, quoted)
    name = function_name(tree) if isinstance(tree, ast.Call) and tree.args else None
    if factor and name in _FACTORS and (name == "C" or name not in functions):
        tree = _as_call_of_c(tree)
        return Expression(text, checker.check(tree.args[0]), read_coding(tree, text))
    if factor and name in _INDICATORS and name not in functions:
        return checker.indicators(tree)
    return Expression(text, checker.check(tree))


def _as_call_of_c(call: Any) -> ast.Call:
    """R's `factor(x, levels=c(...))` and `relevel(factor(x), ref="b")`."""
    if function_name(call) != "relevel":
        options = [ast.keyword(each.arg, _as_plain(each.value)) for each in call.keywords]
        return ast.Call(call.func, call.args, options)
    inner, given = call.args[0], [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    if is_call(inner, _FACTORS) and len(inner.args) == 1:
        inner, keywords = inner.args[0], _as_call_of_c(inner).keywords
    else:
        keywords = []
    return ast.Call(call.func, [inner, ast.Call(ast.Name("Treatment"), given, [])], keywords)


def _as_plain(node: ast.expr) -> ast.expr:
    """In an option, R's `c(1, 2)` is a list, and `Inf` or `TRUE` a value."""
    match node:
        case ast.List(items) | ast.Call(ast.Name("c"), items):
            return ast.List(list(map(_as_plain, items)))
        case ast.UnaryOp(op, operand):
            return ast.UnaryOp(op, _as_plain(operand))
        case ast.Name() | ast.Attribute() if ast.unparse(node) in PLAIN_NAMES:
            return ast.Constant(PLAIN_NAMES[ast.unparse(node)])
    return node


def _column(name: str) -> ast.Name:
    # The backticks keep the column `a + 1` apart from the sum in a transform's key.
    return ast.Name(f"`{name}`")


def _text_of(tree: ast.expr) -> str:
    """A checked tree, as a user would write it."""
    if isinstance(tree, ast.Name):
        return column_name(tree)
    return re.sub(r"`([^\W\d]\w*)`", r"\1", ast.unparse(tree))


def is_call(node: ast.expr, names: Container[str]) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and function_name(node) in names


def children(node: ast.expr) -> list[ast.expr]:
    """The operands, or a call's arguments."""
    inside = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [child for child in inside if isinstance(child, ast.expr)]


def walk(node: ast.expr) -> Iterator[ast.expr]:
    yield node
    for child in children(node):
        yield from walk(child)


@dataclass(frozen=True)
class _Checker:
    """Copies a tree, node by node, and refuses every kind of node that it does not know."""

    text: str
    functions: Functions
    quoted: dict[str, str]

    def refuse(self, reason: str) -> DsubError:
        return DsubError(f'cannot use "{self.text[:200]}": {reason}')

    def check(self, node: ast.expr, depth: int = 0) -> ast.expr:
        if depth > MAX_DEPTH:
            raise self.refuse(f"it is nested more than {MAX_DEPTH} deep. Compute it as a column.")
        depth += 1
        match node:
            case ast.Constant(value=bool() | int() | float() | str()):
                return node
            case ast.Name() | ast.Attribute():
                name = self.dotted(node)
                is_constant = name in CONSTANTS and isinstance(node, ast.Attribute)
                return ast.Constant(CONSTANTS[name]) if is_constant else _column(name)
            case ast.UnaryOp(op, operand):
                return ast.UnaryOp(op, self.check(operand, depth))
            case ast.BinOp(left, op, right) if isinstance(op, _ARITHMETIC):
                return ast.BinOp(self.check(left, depth), op, self.check(right, depth))
            case ast.BinOp(op=ast.BitXor()):
                raise self.refuse("write a power as **, not ^.")
            case ast.BoolOp(op, values):
                return ast.BoolOp(op, [self.check(value, depth) for value in values])
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [choices]):
                values = self.literal(choices)
                if not isinstance(values, list | tuple | set):
                    raise self.refuse('"in" needs a list of values, such as [1, 2].')
                listed = ast.Constant(tuple(values))  # type: ignore[arg-type]
                return ast.Compare(self.check(left, depth), [op], [listed])
            case ast.Compare(left, ops, others):
                if any(isinstance(op, ast.Is | ast.IsNot | ast.In | ast.NotIn) for op in ops):
                    raise self.refuse("compare with ==, or test for missing values with isna(x).")
                checked = [self.check(other, depth) for other in others]
                return ast.Compare(self.check(left, depth), ops, checked)
            case ast.Call():
                return self.call(node, depth)
        raise self.refuse(
            "an expression holds only columns, numbers, text, arithmetic, comparisons and "
            "calls of listed functions."
        )

    def dotted(self, node: ast.expr) -> str:
        """`Sepal.Length` and `np.log` are plain names that happen to hold a dot."""
        parts: list[str] = []
        while isinstance(node, ast.Attribute):
            parts.insert(0, node.attr)
            node = node.value
        if not isinstance(node, ast.Name):
            raise self.refuse("attributes and methods are not available. Call a listed function.")
        return ".".join([self.quoted.get(node.id, node.id), *parts])

    def literal(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(_as_plain(node))
        except (ValueError, TypeError):
            raise self.refuse(f"{ast.unparse(node)[:80]} must be a plain value or list.") from None

    def made(self, make: Any, settings: list[Any], options: dict[str, Any]) -> Any:
        try:
            return make(*settings, **options)
        except (TypeError, ValueError) as error:
            raise self.refuse(f"{str(error).split('() ')[-1]}.") from None

    def indicators(self, call: Any) -> Expression:
        """`i(factor, variable, ref=, keep=)`, or `sunab(cohort, period, ref=)`."""
        by_cohort, nodes = function_name(call) == "sunab", list(call.args)
        given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        nodes += [given.pop("var")] if "var" in given else []
        if not by_cohort and len(nodes) == 2 and isinstance(nodes[1], ast.Constant):
            given["ref"] = nodes.pop()
        options = {key: self.literal(node) for key, node in given.items()}
        allowed = {"ref"} if by_cohort else {"ref", "keep"}
        if not 1 + by_cohort <= len(nodes) <= 2 or options.keys() - allowed:
            raise self.refuse(
                "write i(year, ref=2007), i(year, treated, ref=[2006, 2007]), i(year, keep=[2008]) "
                "or sunab(cohort, year, ref=-1)."
            )
        references, kept = (
            tuple(value) if isinstance(value, list | tuple) else (value,)
            for value in (options.get("ref", [-1] * by_cohort), options.get("keep", []))
        )
        kinds = int | float if by_cohort else int | float | str
        if not all(isinstance(x, kinds) for x in references + kept) or by_cohort > len(references):
            raise self.refuse("ref= and keep= take a level or a list of levels.")
        trees = list(map(self.check, nodes))
        first, *others = (Expression(_text_of(tree), tree) for tree in trees)
        if by_cohort:
            cells = Coding(indicators=Indicators(others[0].text, references, by_cohort=True))
            return Expression(self.text, ast.Call(ast.Name("sunab"), trees, []), cells)
        indicators = Indicators(first.text, references, kept, others[0] if others else None)
        coding = Coding(reference=references[0] if references else None, indicators=indicators)
        return Expression(self.text, first.tree, coding)

    def smooth(self, name: str, node: ast.Call, depth: int) -> ast.expr:
        if len(node.args) != SMOOTHS[name]:
            raise self.refuse("write s(x) for one column and te(x, z) for two, with named options.")
        given = {str(keyword.arg): keyword.value for keyword in node.keywords}
        by, columns = given.pop("by", None), [self.check(arg, depth) for arg in node.args]
        options = {key: self.literal(value) for key, value in given.items()}
        call = TransformCall(ast.Name(name), [ast.Tuple(columns)], [])
        call.transform = self.made(SmoothTerm.of, [len(columns)], options)
        call.axes = tuple(ast.unparse(column).replace("`", "") for column in columns)
        keywords = [ast.keyword(key, ast.Constant(value)) for key, value in options.items()]
        call.key = ast.unparse(ast.Call(call.func, columns, keywords))
        call.keywords = [ast.keyword("key", ast.Constant(call.key))]
        if by is not None:
            text = re.sub(r"_dsub_quoted_\d+", lambda m: f"`{self.quoted[m[0]]}`", ast.unparse(by))
            factor = parse(text, self.functions, factor=True)
            is_bare = factor.column and factor.coding is None
            call.by = Expression.of_column(factor.column or "") if is_bare else factor
        return call

    def call(self, node: ast.Call, depth: int) -> ast.expr:
        name = self.dotted(node.func)
        if name in SMOOTHS and name not in self.functions:
            return self.smooth(name, node, depth)
        options = {str(keyword.arg): self.literal(keyword.value) for keyword in node.keywords}
        keywords = [ast.keyword(key, ast.Constant(value)) for key, value in options.items()]
        if name in self.functions:
            return ast.Call(ast.Name(name), [self.check(arg, depth) for arg in node.args], keywords)
        if name == "Q" and len(node.args) == 1:
            return _column(str(self.literal(node.args[0])))
        if name == "cut" and node.args:
            settings = [self.literal(arg) for arg in node.args[1:]]
            banded = CutCall(ast.Name(name), [self.check(node.args[0], depth)], keywords)
            banded.cut = self.made(Cut, settings, options)
            banded.keywords.append(ast.keyword("breaks", ast.Constant(repr(settings))))
            return banded
        if name in _LEARNING and node.args:
            settings = [self.literal(arg) for arg in node.args[1:]]
            call = TransformCall(ast.Name(name), [self.check(node.args[0], depth)], [])
            call.transform = self.made(_LEARNING[name], settings, options)
            spelt = [*call.args, *map(ast.Constant, settings)]
            call.key = ast.unparse(ast.Call(call.func, spelt, keywords))
            call.keywords = [ast.keyword("key", ast.Constant(call.key))]
            return call
        if name in NUMERIC or name in SPECIAL:
            count = NUMERIC[name][1] if name in NUMERIC else SPECIAL[name]
            if name in ("round", "np.round") and len(node.args) == 1:
                digits = options.pop("digits", options.pop("decimals", 0))
                node = ast.Call(node.func, [*node.args, ast.Constant(digits)], [])
            if len(node.args) != count or options:
                raise self.refuse(f"{name} takes {count} argument(s), without names.")
            return ast.Call(ast.Name(name), [self.check(arg, depth) for arg in node.args], [])
        if name in ("C", *_INDICATORS):
            raise self.refuse(f"{name}(column) must stand on its own, as a factor of the formula.")
        if name.rpartition(".")[2] in LAGS:
            raise self.refuse(LAG_RECIPE)
        if name in INSTEAD:
            raise self.refuse(f"write {INSTEAD[name]}.")
        numeric = (each for each in NUMERIC if "." not in each)
        known = [*self.functions, "cut", *_LEARNING, *SMOOTHS, *SPECIAL, *numeric]
        raise self.refuse(
            f'"{name}" is not a listed function, or lacks its column.{suggest(name, known)}\n'
            f"The functions are {listing(known, 70)}. From Python, pass your own with functions=."
        )
