"""Several fits side by side, as people publish them: as text, HTML, Markdown or LaTeX."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dsub.errors import DsubError, escaped, listing, plural, suggest
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Likelihood
from dsub.model_options import whole_number
from dsub.results import inference
from dsub.results.members import Member, Members
from dsub.results.record import Record
from dsub.results.report import publishing
from dsub.results.report.summary import Summary, rounded

FORMATS = "text", "html", "markdown", "latex"
MOST_COLUMNS = 12
_STARS = 0.05, 0.01, 0.001
# A longer name does not head a column, but stands in a list above the table.
_LONGEST_HEAD = 14

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "²": "$^2$"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}"} | {sign: "\\" + sign for sign in "&%$#_{}"}

Row = list[str]


@dataclass(frozen=True)
class Style:
    """As `Fits.summary` describes them."""

    keep: str | Sequence[str] | None = None
    drop: str | Sequence[str] | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    digits: int | None = None

    def __post_init__(self) -> None:
        if self.digits is not None:
            whole_number("digits", self.digits, 0, 15)
        labels = self.labels
        if not isinstance(labels, Mapping) or not all(isinstance(x, str) for x in labels.values()):
            raise DsubError('labels must map names to texts, as {"educ": "Schooling"} does.')

    def terms(self, names: Sequence[str]) -> list[str]:
        kept = names if self.keep is None else _matching("keep", self.keep, names)
        dropped = () if self.drop is None else _matching("drop", self.drop, names)
        return [name for name in kept if name not in dropped]

    def label(self, name: str) -> str:
        """An interaction without a label of its own takes those of its parts."""
        parts = re.split(r"(:+|[\^[\]])", name)
        return self.labels.get(name, "".join(self.labels.get(part, part) for part in parts))


def _matching(option: str, given: str | Sequence[str], names: Sequence[str]) -> list[str]:
    matches: list[str] = []
    for pattern in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        try:
            some = [pattern] if pattern in names else [n for n in names if re.search(pattern, n)]
        except (re.error, TypeError):
            some = []
        # "C(region)" is meant as it is written, and not as a pattern with a group.
        if not (some := some or [name for name in names if str(pattern) in name]):
            raise DsubError(
                f"{option}= has {pattern!r}, which matches no term.{suggest(str(pattern), names)}\n"
                f"The terms are {listing(names, 12)}."
            )
        matches += some
    return list(dict.fromkeys(matches))


def summarise(
    members: Members, shown: Sequence[Member], format: str, style: Style | None = None
) -> Summary:
    records, style = [member.record for member in shown if member.record], style or Style()
    heads, legend = [style.labels.get(x, x) for x in map(members.label, shown)], []
    if max(map(len, heads)) > _LONGEST_HEAD:
        legend = [(f"({k + 1})", label) for k, label in enumerate(heads)]
        heads = [number for number, _ in legend]
    head, body = [", ".join(members.by), *heads], list(_coefficients(records, style))
    foot, notes = list(_facts(records, style)), list(_notes(members, shown, records))
    title = plural(len(members.fitted), "fit")
    text = Summary.of(title, legend, [head, *body, [""] * len(head), *foot], notes)
    notes = [*(f"{number} {label}" for number, label in legend), *notes]
    if format == "markdown":
        return Summary.plain(_markdown(head, body + foot, notes))
    if format == "latex":
        return Summary.plain(_latex(head, body, foot, notes))
    return text.as_html() if format == "html" else text


def _coefficients(records: Sequence[Record], style: Style) -> Iterator[Row]:
    tables = [inference.reported(record).set_index("term") for record in records]
    for term in style.terms(list(dict.fromkeys(term for table in tables for term in table.index))):
        rows = [table.loc[term] if term in table.index else None for table in tables]
        errors = [
            r.std_error for r in rows if r is not None and r.std_error > 1e-12 * abs(r.estimate)
        ]
        written = partial(_written, min(errors, default=math.nan), style.digits)
        cells = [("", "") if row is None else _cell(row, written) for row in rows]
        yield [style.label(term), *(estimate for estimate, _ in cells)]
        yield ["", *(error for _, error in cells)]


def _written(least_error: float, digits: int | None, value: float) -> str:
    if digits is not None:
        return f"{value:.{int(digits)}f}"
    return f"{value:.4g}" if math.isnan(least_error) else rounded(value, least_error)


def _cell(row: Any, written: Callable[[float], str]) -> tuple[str, str]:
    if math.isnan(row.estimate):
        return "not estimable", ""
    stars = "*" * sum(row.p_value < level for level in _STARS)
    error = "" if math.isnan(row.std_error) else f"({written(row.std_error)})  "
    # Padded, so that the digits of a column stand under one another.
    return written(row.estimate) + stars.ljust(3), error


def _facts(records: Sequence[Record], style: Style) -> Iterator[Row]:
    each = [_facts_of(record, style) for record in records]
    names = dict.fromkeys(name for facts in each for name in facts)
    for name in sorted(names, key=lambda x: (not x.endswith(" effects"), x.startswith("First-"))):
        if any(cells := [facts.get(name, "") for facts in each]):
            yield [name, *cells]


def _facts_of(record: Record, style: Style) -> dict[str, str]:
    model = record.recipe.model

    def number(value: float, form: str) -> str:
        return format(value, form) if math.isfinite(value) else ""

    errors = record.cov.upper() if record.cov.startswith("hc") else record.cov
    if record.lags is not None:
        errors = f"Driscoll-Kraay, {plural(record.lags, 'lag')}"
    elif model.clusters:
        errors = "by " + " + ".join(style.label(cluster.text) for cluster in model.clusters)
    counts = " + ".join(f"{count:,}" for count in record.clusters.values())
    absorbed = record.absorbed.report(model.formula.effects)["levels"] if record.absorbed else {}
    spreads = (
        list(record.random.components(model.formula, 1).itertuples())[:-1] if record.random else []
    )
    tests = record.instruments.tests if record.instruments else ()
    strengths = {x.term: x.statistic for x in tests if x.test == "first-stage F"}
    return {
        **{f"{style.label(name)} effects": f"{count:,}" for name, count in absorbed.items()},
        **{
            f"SD of {style.label(x.term)} by {style.label(x.group)}": number(x.std_dev, ".4g")
            for x in spreads
        },
        "Response": style.label(publishing.response(record)),
        "Family": record.family.name,
        "Errors": errors,
        "Clusters": counts * (record.lags is None),
        "Periods": counts * (record.lags is not None),
        **{f"First-stage F, {style.label(k)}": number(x, ",.1f") for k, x in strengths.items()},
        "Rows": f"{record.tally.observations:,}",
        "R²": number(record.explained.rsquared, ".4f"),
        "R² within": number(
            record.absorbed.rsquared_within if record.absorbed else math.nan, ".4f"
        ),
        "Pseudo R²": number(
            math.nan if isinstance(record.family, LeastSquares) else record.pseudo_rsquared, ".4f"
        ),
        "Deviance": number(record.deviance, ",.1f" if record.deviance > 1e3 else ".4g")
        * isinstance(record.family, Likelihood),
        "Log-likelihood": number(record.log_likelihood, ",.1f"),
        "AIC": number(record.aic, ",.1f"),
    }


def _notes(members: Members, shown: Sequence[Member], records: Sequence[Record]) -> Iterator[str]:
    levels = ", ".join(f"{'*' * (k + 1)} p < {level}" for k, level in enumerate(_STARS))
    yield f"Standard errors are in brackets. {levels}."
    if bound := max(record.error_bound for record in records):
        bound = max(math.ceil(bound * 1e3) / 1e3, 0.001)
        yield f"Every estimate is within {bound:g} standard errors of its full-data fit."
    if (others := len(members.fitted) - len(shown)) > 0:
        yield f"Not shown: {plural(others, 'other fit')}. Choose with keys=, or see tidy()."
    yield from (f"Warning: {text}" for text in members.remarks(shown))


def _markdown(head: Row, body: Sequence[Row], notes: Sequence[str]) -> str:
    def text(cell: str) -> str:
        cell = escaped(cell).strip().replace("&", "&amp;").replace("<", "&lt;")
        return re.sub(r"([\\`*_\[\]|~$#>])", r"\\\1", cell)

    lines = ["| " + " | ".join(map(text, row)) + " |" for row in (head, *body)]
    lines.insert(1, "| :-- |" + " --: |" * (len(head) - 1))
    return "\n".join(lines) + "".join(f"\n\n{text(note)}" for note in notes) + "\n"


def _latex(head: Row, body: Sequence[Row], foot: Sequence[Row], notes: Sequence[str]) -> str:
    def text(cell: str) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in escaped(cell).strip())

    def line(row: Row) -> str:
        return " & ".join(map(text, row)) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(head) - 1)}}}", r"\hline", line(head), r"\hline"]
    lines += [*map(line, body), r"\hline", *map(line, foot), r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "".join(f"\n\n{{\\small {text(note)}}}" for note in notes) + "\n"
