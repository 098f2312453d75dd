"""Flags that several commands share. A flag that is left out leaves the function's default."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, get_args, get_origin

import click

from dsub.api.methods import configured, method_options, methods_of
from dsub.data.options import Csv
from dsub.data.sql.source import source_of
from dsub.errors import DsubError
from dsub.model_options import REQUIRED, Option, Validation, options_of

Command = Callable[..., Any]
FILE = click.Path(dir_okay=False)


def together(*flags: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda done, flag: flag(done), flags[::-1], command)


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments whose flags were on the command line."""
    source = click.get_current_context().get_parameter_source
    return {k: v for k, v in arguments.items() if source(k) != click.core.ParameterSource.DEFAULT}


class _FamilyFlag(click.Option):
    """Its help lists the families or links. They need NumPy, so they load only when it is shown."""

    def get_help_record(self, context: click.Context) -> tuple[str, str] | None:
        from dsub.families import FAMILIES
        from dsub.families.links import MEAN_LINKS, PROBABILITY_LINKS

        families = (name + "[:NUMBER]" * bool(number) for name, (_, number) in FAMILIES.items())
        links = dict.fromkeys(link.name for link in (*PROBABILITY_LINKS, *MEAN_LINKS))
        self.help = str(self.help).format(families=", ".join(families), links=", ".join(links))
        return super().get_help_record(context)


def flags_of(function: str) -> Callable[[Command], Command]:
    """A flag for each option of the public function that has help."""
    return together(*(_flag(function, each) for each in options_of(function).values() if each.help))


def _flag(function: str, option: Option) -> Callable[[Command], Command]:
    text, kind = option.help, option.type
    if "{methods}" in text:
        text = text.format(methods=", ".join(methods_of(function)))
    if option.default not in (None, REQUIRED) and kind is not bool:
        text += f" [default: {option.default}]"
    details: dict[str, Any] = {"cls": _FamilyFlag if "{" in text else None, "help": text}
    if kind is bool:
        details["is_flag"] = True
    elif get_origin(kind) is Literal:
        details["type"] = click.Choice(get_args(kind))
    elif kind == bool | Sequence[str]:
        details |= {"is_flag": False, "flag_value": "all", "metavar": "[A,B]", "callback": _listed}
    elif get_origin(kind) is Mapping:
        details |= {"multiple": True, "metavar": "NAME=EXPR", "callback": by_name}
    elif kind == float | Validation:
        details |= {"type": _number_or_word, "metavar": "X|cv"}
    elif kind in (int, float):
        details |= {"type": kind, "metavar": "N" if kind is int else "X"}
    name = "--" + option.name.replace("_", "-")
    return click.option(name, required=option.default is REQUIRED, **details)


def _number_or_word(text: str) -> float | str:
    return text if text in get_args(Validation) else float(text)


def _listed(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    words = {"all": True, "true": True, "none": False, "false": False}
    return text and words.get(text.lower(), [name.strip() for name in text.split(",")])


def by_name(_: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if not all(name.strip() and text.strip() for name, _, text in pairs):
        raise click.BadParameter('write it as "NAME=EXPRESSION".', param=flag)
    return {name.strip(): text.strip() for name, _, text in pairs}


data_argument = click.argument("data", nargs=-1, required=True)
formula_option = click.option("--formula", required=True, help='Such as "y ~ x + log(z) + C(g)".')
model_option = click.option("--model", metavar="NAME", help="One fit of a saved set.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
scheduler_option = click.option(
    "--scheduler",
    default="threads",
    metavar="WHERE",
    help="threads (default), processes, sync, local (a cluster), or a scheduler's address.",
)
out_option = click.option(
    "--out",
    type=FILE,
    help="Save the fit as JSON, or its table of coefficients if FILE ends in .csv.",
)

_SAMPLER_FLAGS = together(
    click.option(
        "--draw",
        type=click.Choice(["poisson", "fixed", "replacement"]),
        help="How uniform and the scored methods draw.",
    ),
    click.option("--floor", type=float, metavar="SHARE", help="The share drawn uniformly."),
    click.option(
        "--strata", type=int, metavar="K", help="For MVRS and ELW. [default: 30 for MVRS]"
    ),
    click.option("--criterion", type=click.Choice(["A", "L"]), help="For ELW. [default: A]"),
    click.option(
        "--auxiliary",
        metavar="EXPR",
        multiple=True,
        help="ELW matches this column's or expression's mean; repeat it for more.",
    ),
    click.option("--pilot-score", is_flag=True, help="ELW matches the pilot's mean gradient."),
    click.option(
        "--target",
        metavar="TERM",
        multiple=True,
        help="Minimise the error of this term alone; repeat it for more.",
    ),
)
_SAMPLER_OPTIONS = ("draw", "floor", "strata", "criterion", "auxiliary", "pilot_score", "target")


def sampler_options(command: Command) -> Command:
    """Add the samplers' flags to a command, which gets them as part of `method`."""

    @functools.wraps(command)
    def with_method(*args: Any, method: str | None, **arguments: Any) -> Any:
        options = given({name: arguments.pop(name) for name in _SAMPLER_OPTIONS})
        for option in options:
            flag = "--" + option.replace("_", "-")
            if method is None:
                raise DsubError(f"{flag} is an option of a method. Name one with --method.")
            if option not in method_options(method):
                raise DsubError(
                    f'method "{method}" does not take {flag}. '
                    "Leave it out, or choose another method."
                )
        chosen = configured(method, options) if method and options else method
        return command(*args, method=chosen, **arguments)

    return _SAMPLER_FLAGS(with_method)


_CSV_FLAGS = together(
    click.option("--names", metavar="A,B,...", help="Column names, for CSV files with no header."),
    click.option(
        "--missing",
        metavar="MARK",
        multiple=True,
        help="A mark of a missing value in CSV files; repeat it for more. In text columns it "
        'replaces NA, NULL and the like, so "" keeps those as labels.',
    ),
    click.option("--delimiter", metavar="CHAR", help='The character between cells, or "tab".'),
    click.option("--decimal", metavar="CHAR", help='The decimal mark in CSV files: "." or ",".'),
    click.option("--encoding", metavar="NAME", help="The encoding of CSV files, such as cp1251."),
    click.option("--skip", metavar="N", type=int, help="Lines above the table in each CSV file."),
    click.option("--date-format", metavar="FORMAT", help="How dates are written, as in %d/%m/%Y."),
    click.option("--worksheet", metavar="NAME", help="The sheet to read in an Excel workbook."),
)


def reading_options(command: Command) -> Command:
    """Add the flags to a command, which gets them as one keyword argument, `csv: Csv | None`."""

    @functools.wraps(command)
    def with_csv(*args: Any, **arguments: Any) -> Any:
        options = given({field.name: arguments.pop(field.name) for field in fields(Csv)})
        if "names" in options:
            options["names"] = options["names"].split(",")
        if options.get("delimiter") in ("tab", r"\t"):
            options["delimiter"] = "\t"
        return command(*args, csv=Csv(**options) if options else None, **arguments)

    return _CSV_FLAGS(with_csv)


SPARK_HELP = "Read files on Spark's executors: a master such as local[4] or yarn, or sc://HOST."
sql_option = click.option(
    "--sql", metavar="TABLE", help="With a database's URL as the data: a table's name or a SELECT."
)
_TABLE_FLAGS = together(
    sql_option,
    click.option(
        "--snapshot", metavar="N", help="A Delta table's version, or an Iceberg snapshot's id."
    ),
    click.option("--spark", metavar="URL", help=SPARK_HELP),
)


def table_options(command: Command) -> Command:
    """Add all the flags that say how `data` are read. The command gets what `dsub.fit` takes."""

    @functools.wraps(command)
    def with_table(
        *args: Any, data: Sequence[str], sql: str | None, spark: str | None, **arguments: Any
    ) -> Any:
        source = source_of(data, sql)
        if spark is None:
            return command(*args, data=source, spark=None, **arguments)
        if sql is not None or "scheduler" in given(arguments):
            raise DsubError("--spark reads files on Spark. It goes with no --sql or --scheduler.")
        from dsub.jobs.schedulers import spark_session

        with spark_session(spark) as session:
            return command(*args, data=source, spark=session, **arguments)

    return _TABLE_FLAGS(reading_options(with_table))
