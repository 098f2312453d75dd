"""Several fits side by side, as people publish them: as text, HTML, Markdown or LaTeX."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

from dsub.errors import escaped, plural
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Likelihood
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


def summarise(members: Members, shown: Sequence[Member], format: str) -> Summary:
    records = [member.record for member in shown if member.record]
    heads, legend = list(map(members.label, shown)), []
    if max(map(len, heads)) > _LONGEST_HEAD:
        legend = [(f"({k + 1})", label) for k, label in enumerate(heads)]
        heads = [number for number, _ in legend]
    head, body = [", ".join(members.by), *heads], list(_coefficients(records))
    foot, notes = list(_facts(records)), list(_notes(members, shown, records))
    title = plural(len(members.fitted), "fit")
    text = Summary.of(title, legend, [head, *body, [""] * len(head), *foot], notes)
    notes = [*(f"{number} {label}" for number, label in legend), *notes]
    if format == "markdown":
        return Summary.plain(_markdown(head, body + foot, notes))
    if format == "latex":
        return Summary.plain(_latex(head, body, foot, notes))
    return text.as_html() if format == "html" else text


def _coefficients(records: Sequence[Record]) -> Iterator[Row]:
    tables = [inference.tidy(record).set_index("term") for record in records]
    for term in dict.fromkeys(term for table in tables for term in table.index):
        cells = [_cell(*t.loc[term].iloc[:4]) if term in t.index else ("", "") for t in tables]
        yield [term, *(estimate for estimate, _ in cells)]
        yield ["", *(error for _, error in cells)]


def _cell(estimate: float, error: float, _: float, p_value: float) -> tuple[str, str]:
    if math.isnan(estimate):
        return "not estimable", ""
    if math.isnan(error):
        return f"{estimate:.4g}   ", ""
    stars = "*" * sum(p_value < level for level in _STARS)
    # Padded, so that the digits of a column stand under one another.
    return rounded(estimate, error) + stars.ljust(3), f"({rounded(error, error)})  "


def _facts(records: Sequence[Record]) -> Iterator[Row]:
    each = list(map(_facts_of, records))
    first = [name for facts in each for name in facts if name.endswith(" effects")]
    for name in dict.fromkeys([*first, *(name for facts in each for name in facts)]):
        if any(cells := [facts.get(name, "") for facts in each]):
            yield [name, *cells]


def _facts_of(record: Record) -> dict[str, str]:
    model = record.recipe.model

    def number(value: float, form: str) -> str:
        return format(value, form) if math.isfinite(value) else ""

    clusters = " + ".join(cluster.text for cluster in model.clusters)
    absorbed = record.absorbed.report(model.formula.absorbed) if record.absorbed else {}
    return {
        **{f"{name} effects": f"{count:,}" for name, count in absorbed.get("levels", {}).items()},
        "Response": publishing.response(record),
        "Family": record.family.name,
        "Errors": f"by {clusters}" if clusters else record.cov,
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
