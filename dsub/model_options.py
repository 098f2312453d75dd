"""Every option of the public functions, declared once.

The functions check their arguments against this list. The command makes its flags from it, a job
file its keys, and the scikit-learn estimators pass on what it names. The functions' signatures are
written out for editors and `help`, and tests/api/test_model_options.py holds them to the list.
"""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args, get_origin

from dsub.errors import DsubError, listing, one_of, suggest

#: The default of an option that must be given.
REQUIRED: Any = object()
#: The kinds of standard error that `cov` names.
Cov = Literal["model", "robust", "hc1", "hc2", "hc3", "driscoll-kraay"]
#: In the place of a penalty: the one with the least held-out deviance, or the sparser rule.
Validation = Literal["cv", "cv-1se"]


@dataclass(frozen=True)
class Option:
    name: str
    #: As a flag or a job file spells it. Python may take more, such as an object for a name. An
    #: option that only Python can give has None. A `Literal` is its own check.
    type: Any
    default: Any
    #: The names of the functions that take it. "label" is `Selection.fit`, and "sklearn" stands
    #: for the estimators.
    takers: str
    #: For the flag. An option without help has no flag. The names in the registries take the place
    #: of {families}, {links} and {methods}.
    help: str = ""
    #: Given the name and a value, it returns the value to use or raises a `DsubError`.
    check: Callable[[str, Any], Any] | None = None
    #: A role is an expression over the columns, and goes into `Specification.roles`. A setting
    #: goes into the field of `Settings` that has its name.
    use: Literal["role", "setting"] | None = None
    #: Whether every method but "auto" ignores it, with a warning.
    auto_only: bool = False

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if get_origin(self.type) is Literal:
            one_of(self.name, value, get_args(self.type))
        return self.check(self.name, value) if self.check else value


def whole_number(name: str, value: Any, least: int = 1, most: float = 2**63) -> int:
    if not _is_number(value) or not least <= value <= most or value != int(value):
        # A limit that no one would reach is named only to someone who has.
        is_open = most > 1e9 and not (_is_number(value) and value > most)
        span = f"of {least:,} or more" if is_open else f"from {least:,} to {most:,.0f}"
        raise DsubError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _number(span: str, is_within: Callable[[float], bool], name: str, value: Any) -> float:
    if not _is_number(value) or not is_within(value):
        raise DsubError(f"{name} must be a number {span}, not {value!r}.")
    return float(value)


_size = partial(whole_number, most=10**15)
_above_zero = partial(_number, "above 0", lambda value: value > 0)
_finite_above_zero = partial(_number, "above 0", lambda value: 0 < value < math.inf)
_penalty = partial(_number, "of 0 or more", lambda value: 0 <= value < math.inf)
_probability = partial(_number, "between 0 and 1", lambda value: 0 < value < 1)


def _penalty_or_rule(name: str, value: Any) -> float | str:
    if not isinstance(value, str):
        return _penalty(name, value)
    if value not in get_args(Validation):
        raise DsubError(f'{name} must be a number of 0 or more, "cv" or "cv-1se", not {value!r}.')
    return value


def _several(value: Any) -> list[Any]:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _sizes(name: str, value: Any) -> tuple[int, ...]:
    if not (sizes := {whole_number(name, size) for size in _several(value)}):
        raise DsubError(f"{name} is empty. Give at least one subsample size.")
    return tuple(sorted(sizes))


def _column(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DsubError(f"{name} must be a column's name, not {type(value).__name__}.")
    return value


def _expression(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DsubError(
            f"{name} must be a column's name or an expression, as text, "
            f"not {type(value).__name__}. Add the values to the table as a column."
        )
    return value


def _expressions(name: str, value: Any) -> list[str]:
    texts = value if isinstance(value, list | tuple) else [value]
    if not texts or any(text is None for text in texts):
        raise DsubError(f"{name} must name a column or several. Name one, or leave it out.")
    return [_expression(name, text) for text in texts]


def _clusters(name: str, value: Any) -> list[str]:
    """fixest's "~firm + year" is "firm + year". A negation would make the same clusters anyway."""
    return [re.sub(r"(^|(?<=\+))\s*~\s*", "", text) for text in _expressions(name, value)]


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise DsubError(f"{name} must be a path or URL, not {value!r}.")
    return str(os.fspath(value))


def _named(name: str, value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(
        isinstance(x, str) for x in (*value, *value.values())
    ):
        raise DsubError(f'{name} must map names to expressions, as {{"old": "age > 65"}} does.')
    return dict(value)


#: Other libraries' keywords, and what dsub takes in their place.
_OTHER_KEYWORDS = {
    "subset": 'where="age >= 18"',
    "var_weights": 'weights="column"',
    "sample_weight": 'weights="column"',
    "cov_type": 'cov="robust", or cluster="column"',
    "cov_kwds": 'cluster="column"',
    "vcov": 'cov="robust", or cluster="column"',
    "groups": 'cluster="column"',
    "missing": "nothing: rows with a missing value are dropped, and counted",
    "na_action": "nothing: rows with a missing value are dropped, and counted",
    "alpha": "ridge= or lasso=, each times the number of rows",
    "L1_wt": "ridge= and lasso=",
    "maxiter": "max_passes=",
    "tol": "tolerance=, in standard errors",
    "start_params": "start=, an earlier fit",
    "random_state": "seed=",
    "eval_env": "functions=",
}


class UnknownOption(DsubError, TypeError):
    """Python raises a TypeError for a keyword that a function lacks, and so does dsub."""


def _helpers(name: str, value: Any) -> bool | tuple[str, ...]:
    if isinstance(value, bool):
        return value
    if not all(isinstance(each, str) for each in _several(value)):
        raise DsubError(f"{name} must be True, or the names of columns. Add a proxy to the table.")
    return tuple(_several(value)) or False


def _functions(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(map(callable, value.values())):
        raise DsubError(f'{name} must map names to functions, as {{"logit": logit}} does.')
    return dict(value)


def _role(name: str, takers: str, help: str) -> Option:
    return Option(name, str, None, takers, help, _expression, "role")


_FITTING = "fit compare sample_size"
_CHOOSING = "select efficiency"
_ALL = f"{_FITTING} {_CHOOSING}"

#: A name that means different things to different functions has an entry for each meaning.
# fmt: off
OPTIONS = (
    # These options define the model.
    Option("family", str, "gaussian", f"{_ALL} sklearn", "One of {families}."),
    Option("link", str, None, _FITTING, "One of {links}. Each family has its own default."),
    _role("offset", _ALL, "An expression that is added to the linear predictor."),
    _role("exposure", _ALL, "An expression whose logarithm is added to the linear predictor."),
    _role("weights", _FITTING, "An expression that divides each row's variance."),
    _role("freq_weights", _FITTING, "An expression for how many identical rows each stands for."),
    _role("trials", _FITTING, "An expression for the number of trials, for binomial counts."),
    Option("cluster", str | Sequence[str], None, "fit label",
           'Cluster the errors by this expression, or in several ways by "a + b".',
           _clusters, "role"),
    _role("where", f"{_ALL} label", 'Use only the rows for which this is true, as in "age >= 18".'),
    Option("cov", Cov, "model", "fit", "The standard errors' kind.", use="setting"),
    Option("cov", Literal["model", "robust"], "model", "label", "The standard errors' kind."),
    _role("time", "fit", "An expression for each row's period, for Driscoll-Kraay errors."),
    Option("lags", int, None, "fit", "How many periods apart Driscoll-Kraay errors may correlate.",
           partial(whole_number, least=0, most=10**6), "setting"),
    Option("ridge", float, 0.0, "compare sample_size sklearn", "The ridge penalty.", _penalty,
           "setting"),
    Option("lasso", float, 0.0, "sklearn", "The lasso penalty.", _penalty, "setting"),
    *(Option(name, float | Validation, 0.0, "fit",
             f"The {name} penalty; or cv or cv-1se, to choose it by cross-validation.",
             _penalty_or_rule, "setting") for name in ("ridge", "lasso")),
    Option("folds", int, 10, "fit", "The number of folds of that cross-validation.",
           partial(whole_number, least=2, most=100)),
    Option("columns", Mapping[str, str], None, _FITTING,
           'Name an expression, as in "band=cut(age, [25, 40])"; repeat it for more.', _named),
    Option("assist", bool | Sequence[str], None, "fit select label",
           "Columns that help to predict a label, as A,B; or all of them, as all.", _helpers),
    Option("functions", None, None, _ALL, check=_functions),
    Option("max_terms", int, 2_000, _ALL, "Refuse a model with more terms.", whole_number),

    # These say how it is fitted.
    Option("method", str | Mapping[str, Any], "auto", "fit sklearn", "One of {methods}."),
    Option("n", int, None, "fit sklearn", "The subsample's size.", _size, "setting"),
    Option("pilot", int, None, "fit compare sklearn", "The pilot's size.",
           partial(_size, least=2), "setting"),
    Option("tolerance", float, 0.1, "fit sklearn",
           "The largest distance from the full-data fit, in standard errors.",
           _above_zero, "setting", auto_only=True),
    Option("max_passes", int, None, "fit",
           "Give up after so many scans: by default 6, or 20 with absorbed factors.",
           partial(whole_number, most=100), "setting", auto_only=True),
    Option("start", str, None, "fit", auto_only=True),
    Option("state", str, None, "fit",
           "A file that keeps sums between fits, so that the next reads only new files.", _path),
    Option("seed", int, 0, f"{_FITTING} select", "The seed of the draws.",
           partial(whole_number, least=0), "setting"),

    # This splits the table for `fit_many`, which also takes all the options of `fit`.
    Option("by", str | Sequence[str], None, "fit_many label", check=_expressions),

    # These say which methods to compare.
    Option("methods", None, ("uniform", "opt-a", "mvrs-o", "elw", "mvrs-elw"), "compare",
           check=lambda _, value: value if isinstance(value, Mapping) else _several(value)),
    Option("n", None, (500, 1_000, 2_000), "compare", check=_sizes),
    Option("repeats", int, 50, "compare", check=partial(whole_number, most=100_000)),

    # These state the precision that a sample size must reach.
    Option("method", str, "elw", "sample_size", "One of {methods}."),
    Option("pilot", int | str, None, "sample_size",
           "The pilot's size; or a saved selection (.json), which has labels."),
    Option("dispersion", float, None, "sample_size",
           "With guessed coefficients: the dispersion, such as the residuals' variance.",
           _finite_above_zero),
    Option("mse", float, None, "sample_size", "The mean squared error to reach (M1).",
           _finite_above_zero),
    Option("error", float, None, "sample_size", "The distance to stay within (M2).",
           _finite_above_zero),
    Option("confidence", float, 0.95, "sample_size", "The probability of staying within it.",
           _probability),
    Option("about", Literal["population", "table"], "population", "sample_size",
           "Measure errors from the population value, or from the full-data fit."),

    # These say how rows are chosen to be measured.
    Option("n", int, REQUIRED, "select", "How many rows to measure.", whole_number),
    Option("method", str, "exchange", "select", "One of {methods}."),
    Option("criterion", Literal["D", "A"], None, "select",
           "By default D for exchange and odb, and A for osumc."),
    Option("criterion", Literal["D", "A"], "D", "efficiency"),
    Option("id", str, None, "select", "The column that names each row on the sheet.", _column),
    Option("pilot", str, None, "select", "A saved selection (.json), or a file of labelled rows."),
    Option("coefficients", str | Sequence[float] | Mapping[str, float], None,
           f"{_CHOOSING} sample_size",
           'A saved fit, or a guess such as "Intercept=-2,age=0.05" or "-2,0.05".'),
    Option("distance", Literal["euclidean", "mahalanobis"], "euclidean", "select", "For odb."),
    Option("replace", bool, False, "select", "Make N draws with replacement."),
)
# fmt: on


def options_of(function: str) -> dict[str, Option]:
    return {option.name: option for option in OPTIONS if function in option.takers.split()}


def default(name: str) -> Any:
    """The default of an option of `dsub.fit`."""
    return options_of("fit")[name].default


def among(function: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the arguments that are options of the function, and not the formula or the data."""
    return {name: arguments[name] for name in options_of(function) if name in arguments}


def checked(function: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of the function, with its checked value or else its default."""
    known = options_of(function)
    if unknown := [name for name in given if name not in known]:
        if unknown[0] in _OTHER_KEYWORDS:
            instead = _OTHER_KEYWORDS[unknown[0]]
            raise UnknownOption(f'{function} has no option "{unknown[0]}". Write {instead}.')
        raise UnknownOption(
            f'{function} has no option "{unknown[0]}".{suggest(str(unknown[0]), known)}\n'
            f"Its options are {listing(sorted(known), 40)}."
        )
    return {name: option.checked(given.get(name, option.default)) for name, option in known.items()}
