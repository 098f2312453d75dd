"""The options of `C(...)`, and the columns that they give to a factor's levels."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError, listing
from dsub.formula.factors.indicators import Indicators

# The spellings of formulaic and of statsmodels → the contrasts' name in formulaic.
_CONTRASTS = {
    spelling: name.lower()
    for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
    for spelling in (name, f"contr.{name.lower()}")
}


class Reference(Enum):
    """The level with the most exposure, which the survey finds."""

    LARGEST = "largest"

    @staticmethod
    def key(factor: str) -> str:
        """Of the state that holds it."""
        return f"the largest level of {factor}"


def _setting(node: ast.expr) -> Any:
    """The bare word `largest` is no level's name, which would be in quotes."""
    return Reference.LARGEST if ast.unparse(node) == "largest" else ast.literal_eval(node)


@dataclass(frozen=True)
class Coding:
    contrasts: str = "treatment"
    reference: Any = None
    levels: tuple[Any, ...] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    #: Set by `i(...)` and `sunab(...)`, which choose and name their own columns.
    indicators: Indicators | None = None

    def matrix(self, name: str, levels: list[Any]) -> tuple[list[str], Floats]:
        """Column names and the (levels, columns) matrix of contrasts other than treatment."""
        from formulaic.transforms.contrasts import ContrastsRegistry

        try:
            contrasts = getattr(ContrastsRegistry, self.contrasts)(**self.options)
            coded = contrasts.get_coding_matrix(levels, reduced_rank=True)
        except (TypeError, ValueError) as error:
            raise DsubError(f'cannot code the levels of "{name}": {error}') from None
        template = contrasts.get_factor_format(levels, reduced_rank=True)
        names = [template.format(name=name, field=column) for column in coded.columns]
        return names, np.asarray(coded, dtype=float)


def _levels(listed: Any) -> tuple[Any, ...]:
    if not isinstance(listed, list | tuple) or not 0 < len(set(listed)) == len(listed):
        raise ValueError("levels must be a list without repeats")
    return tuple(listed)


def read_coding(call: ast.Call, text: str) -> Coding:
    """The coding that `C(x, contrasts, levels=[...])` asks for."""
    given = dict(zip(["contrasts", "extra"], call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    try:
        levels = _levels(ast.literal_eval(given.pop("levels"))) if "levels" in given else None
        node = given.pop("contrasts", ast.Name("Treatment"))
        if not isinstance(node, ast.Call):
            node = ast.Call(node, [], [])
        contrasts = _CONTRASTS[ast.unparse(node.func)]
        settings = [_setting(arg) for arg in node.args]
        options = {str(keyword.arg): _setting(keyword.value) for keyword in node.keywords}
        if contrasts == "treatment":
            settings += [options.pop(key) for key in ("base", "reference") if key in options]
            if not given and not options and len(settings) <= 1:
                return Coding(contrasts, settings[0] if settings else None, levels)
        elif not given and not settings:
            return Coding(contrasts, None, levels, options)
    except (KeyError, TypeError, ValueError):
        pass
    raise DsubError(
        f"cannot use \"{text}\": write C(x), C(x, Treatment('level')) or C(x, levels=[...]) "
        "with each level once.\n"
        f"The contrasts are {listing(_CONTRASTS, 10)}."
    )
