"""Stand-ins for a formula's names and texts, so that formulaic misreads none of their characters.

It would count the brackets in '(40, 50]', and take `class` for Python's word or `1` for a number.
"""

from __future__ import annotations

import ast
import keyword
import re
from contextlib import suppress

from dsub.formula.expressions.expression import NAME, STRING, is_misread

_QUOTED = re.compile(rf"(?P<string>(?:\b[rR])?(?:{STRING}))|{NAME}")
_HEX = "((?:[0-9a-f]{2})*)"
_STAND_IN = re.compile(rf"_dsub_{_HEX}_")
_PIECE = re.compile(rf"'{_HEX}'|{_STAND_IN.pattern}|(?<![\w.])\w+(?![\w.(=])")


def stand_in(name: str) -> str:
    return f"_dsub_{_hex(name)}_"


def masked(formula: str) -> str:
    """With a plain word for each name in backticks, and only digits and letters in quotes."""

    def mask(match: re.Match[str]) -> str:
        if match["name"] is not None or is_misread(match["word"]):
            return f" {stand_in(match['name'] or match['word'] or '')} "
        with suppress(SyntaxError, ValueError):
            return f"'{_hex(ast.literal_eval(match[0]))}'" if match["string"] else match[0]
        raise SyntaxError(f"{match[0][:80]} is no valid text")

    return _QUOTED.sub(mask, formula)


def unmasked_names(text: str) -> str:
    """With each column's bare name for its stand-in."""
    return _STAND_IN.sub(lambda match: _text(match[1]), text)


def unmasked_call(call: str) -> str:
    """A call as a term is named. A name that has backticks once in it has them throughout."""
    quoted = set(map(_text, _STAND_IN.findall(call)))

    def unmask(match: re.Match[str]) -> str:
        if match[1] is not None:
            return repr(_text(match[1]))
        name = match[0] if match[2] is None else _text(match[2])
        is_column = match[2] is not None or (name in quoted and _is_word(name))
        return f"`{name}`" if is_column else name

    return _PIECE.sub(unmask, call)


def _is_word(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def _hex(text: str) -> str:
    return text.encode(errors="surrogatepass").hex()


def _text(digits: str) -> str:
    return bytes.fromhex(digits).decode(errors="surrogatepass")
