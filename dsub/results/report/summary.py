"""A `Record` goes in, and a `Summary` comes out: words and a table, as text and as HTML."""

from __future__ import annotations

import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dsub.errors import escaped, listing, plural
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Dispersed, Likelihood, extras
from dsub.families.survival import Accelerated, Cox
from dsub.results import inference, smooths
from dsub.results.record import CONFIDENCE, Record

_WIDTH, _LONGEST_NAME = 100, 44
# With more rows a level, the bias of a logit with absorbed factors is below about 1%.
_FEW_ROWS_A_LEVEL = 100

_ERRORS = {"model": "std.", "hc1": "HC1", "hc2": "HC2", "hc3": "HC3", "driscoll-kraay": "D-K"}

Facts = Iterator[tuple[str, str]]


class Summary(str):
    """Text that shows as it is at a prompt, and as HTML in a notebook."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        facts: Sequence[tuple[str, str]],
        table: Sequence[Sequence[str]],
        notes: Sequence[str],
    ) -> Summary:
        """The table's first row is its header, and its first column names the rows."""
        title, notes = escaped(title), list(map(escaped, notes))
        # A long formula may be written on several indented lines.
        facts = [(name, escaped(re.sub(r"\s*\n\s+", " ", value))) for name, value in facts]
        table = [[escaped(str(cell)) for cell in row] for row in table]
        indent = max((len(name) for name, _ in facts), default=0) + 2
        lines = [title, ""]
        lines += [_wrap(name.ljust(indent) + value, indent) for name, value in facts]
        lines += [*[""] * bool(facts), *_aligned(table), "", *(_wrap(note, 2) for note in notes)]
        summary = cls("\n".join(lines).rstrip())

        left = ' style="text-align:left"'
        rows = [
            f"<tr><th{left}>{html.escape(row[0])}</th>"
            + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])
            + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
        ]
        described = "".join(
            f"<tr><th{left}>{html.escape(name)}</th><td{left}>{html.escape(value)}</td></tr>"
            for name, value in facts
        )
        summary._html = (
            f'<div class="tex2jax_ignore"><p><strong>{html.escape(title)}</strong></p>'
            f'<table>{described}</table><table style="text-align:right">'
            f"<thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
            + "</div>"
        )
        return summary

    @classmethod
    def plain(cls, text: str) -> Summary:
        """Text that a notebook too shows as it is."""
        summary = cls(text)
        summary._html = f'<pre class="tex2jax_ignore">{html.escape(text)}</pre>'
        return summary

    def as_html(self) -> Summary:
        summary = Summary(self._html)
        summary._html = self._html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Summarised(ABC):
    """A result that shows as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _wrap(text: str, indent: int) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _pieces(name: str) -> list[str]:
    if len(name) <= _LONGEST_NAME:
        return [name]
    return textwrap.wrap(name, _LONGEST_NAME, subsequent_indent="  ", break_on_hyphens=False)


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    from rich.cells import cell_len

    # A long name goes on over further lines.
    table = [
        [piece, *(cells if not k else [""] * len(cells))]
        for name, *cells in table
        for k, piece in enumerate(_pieces(name))
    ]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    lines = []
    for name, *cells in table:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        lines.append("  ".join([name + " " * (widths[0] - cell_len(name)), *padded]).rstrip())
    return [lines[0], "-" * (sum(widths) + 2 * len(widths) - 2), *lines[1:]]


def summarise(record: Record, *, warnings: bool = True) -> Summary:
    facts = [
        *_model_facts(record),
        *_row_facts(record),
        *_goodness_facts(record),
        *_instrument_facts(record),
        *_random_facts(record),
    ]
    notes = [_closeness(record), *record.recipe.notes(), *_incidental_bias(record)]
    if record.term_sums is not None:
        notes.append(
            "A period's effect is the average of its cohorts', and ATT that of all treated "
            "periods, weighted by their rows. tidy() has each cohort's."
        )
    if record.lasso:
        notes.append(
            "A lasso has no standard errors. The bound is in those that the terms would have "
            "without it."
        )
    notes += [f"Warning: {text}" for text in record.warnings if warnings]
    link = record.family.link.name
    title = f"{record.family.name.removesuffix(':' + link).capitalize()} regression, {link} link"
    title = "Two-stage least squares" if record.instruments else title
    if isinstance(record.family, Cox):
        title = f"Cox's proportional hazards, with {record.family.ties.capitalize()}'s ties"
    elif isinstance(record.family, Accelerated):
        title = f"{record.family.name.capitalize()} model of accelerated failure time"
    return Summary.of(title, facts, list(_coefficients(record)), notes)


def _model_facts(record: Record) -> Facts:
    model = record.recipe.model
    yield "Formula", model.specification.formula
    if snapshot := model.schema.snapshot:
        yield "Table", str(snapshot)
    if record.event is not None and model.formula.response is not None:
        yield "Event", f"{model.formula.response.text} is {record.event!r}"
    if absorbed := record.absorbed:
        levels = absorbed.report(model.formula.effects)["levels"]
        counts = [f"{name}: {plural(count, 'level')}" for name, count in levels.items()]
        sets = [f"in {absorbed.connected_sets:,} connected sets"] * (absorbed.connected_sets > 1)
        yield "Absorbed", "; ".join(counts + sets)
    yield from ((role.capitalize(), text) for role, text in model.specification.roles.items())
    if record.lags is not None:
        periods, lags = plural(int(record.df_errors) + 1, "period"), plural(record.lags, "lag")
        yield "Errors", f"Driscoll-Kraay, over {periods} with {lags}"
    yield from (
        ("Column", f"{name} = {text}") for name, text in model.specification.columns.items()
    )


def _row_facts(record: Record) -> Facts:
    tally, used, kept = record.tally, f"{record.tally.used:,} used", "all rows kept"
    if record.measured < tally.used:
        used = f"{record.measured:,} labelled, which stand for {tally.used:,}"
    if tally.repeated:
        used += f", which stand for {tally.observations:,}"
    if record.baseline:
        used += f", with {plural(record.baseline.events, 'event')}"
        strata = len(set(record.baseline.hazard.strata.tolist()))
        used += f" in {strata:,} strata" * (strata > 1)
    yield "Rows", "; ".join([used, *tally.losses()])
    if record.clusters and record.lags is None:
        yield "Clusters", "; ".join(f"{count:,} of {way}" for way, count in record.clusters.items())
    if record.is_by_level or record.baseline:
        kept = "no subsample"
    elif record.subsample_size < tally.used:
        kept = (
            f"{record.subsample_size:,} rows kept (effective size "
            f"{record.effective_sample_size:,.0f}, largest weight {record.largest_weight:,.0f})"
        )
    scans = plural(record.passes, "pass") if record.passes else "fitted to the labelled rows"
    yield "Method", f"{record.method}: {scans}, {kept}"
    if record.assisted:
        yield "Assisted", f"by {listing(record.assisted)}"
    if (reuse := record.reuse) and reuse.files + reuse.files_read:
        reused = f"{reuse.files:,} reused, with {plural(reuse.rows, 'row')}"
        yield "State", f"{plural(reuse.files_read, 'file')} read; {reused}"


def _goodness_facts(record: Record) -> Facts:
    estimated = {"dispersion": record.dispersion} if isinstance(record.family, Dispersed) else {}
    others = [f"{name} {value:.6g}" for name, value in (estimated | extras(record.family)).items()]
    if record.measured < record.tally.used:
        # A deviance that is weighted up to the table has no degrees of freedom, so it is left out.
        yield from [("Estimated", "; ".join(others))] * bool(others)
    elif isinstance(record.family, Likelihood):
        deviance = f"{record.deviance:,.7g} on {round(record.df_resid, 1):,} degrees of freedom"
        yield "Deviance", "; ".join([deviance, *others])
    else:
        yield "Loss", "; ".join([f"{record.deviance / 2:,.7g}", *others])
    yield from _explained_facts(record)
    if math.isfinite(record.log_likelihood):
        others = [f"BIC {record.bic:,.1f}", f"log-likelihood {record.log_likelihood:,.1f}"]
        yield "AIC", "; ".join([f"{record.aic:,.1f}", *others])
    for own in smooths.table(record).itertuples() if record.smoothness else ():
        p_value = "< 0.001" if own.p_value < 0.001 else f"= {own.p_value:.3f}"
        test = f"χ² {own.statistic:,.1f} on {own.df:.2f}, p {p_value}"
        freedom = f"{own.Index}: {own.edf:.2f} effective degrees of freedom"
        yield "Smooth", freedom if record.lasso else f"{freedom}; {test}"
    for point in (point for point in record.path if point.chosen):
        held_out = f"mean deviance {point.deviance:.6g} (standard error {point.std_error:.2g})"
        yield "Held out", f"{held_out}, at the penalty that was chosen of {len(record.path)}"
    if record.ridge:
        yield "Ridge", f"{record.ridge:g}"
    if record.lasso:
        zeros = int((record.coefficients == 0).sum())
        yield "Lasso", f"{record.lasso:g}; {zeros:,} of {plural(len(record.names), 'term')} at 0"


def _explained_facts(record: Record) -> Facts:
    null, share, adjusted = record.explained
    if record.absorbed and isinstance(record.family, LeastSquares):
        yield "R²", f"{share:.4f} overall; {record.absorbed.rsquared_within:.4f} within"
    elif math.isfinite(share):
        yield "R²", f"{share:.4f}; adjusted {adjusted:.4f}"
    elif math.isfinite(null) and record.passes:
        pseudo = [f"pseudo R² {record.pseudo_rsquared:.4f}"] * math.isfinite(record.pseudo_rsquared)
        yield "Null", "; ".join([f"deviance {null:,.7g}", *pseudo])


def _instrument_facts(record: Record) -> Facts:
    for test in record.instruments.tests if record.instruments else ():
        if test.df:
            law = (
                f"chi2({test.df})"
                if math.isinf(test.df_denom)
                else f"F({test.df}, {test.df_denom:.0f})"
            )
            chance = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
            about = f"{test.term}: " * (test.test == "first-stage F")
            yield (
                test.test[0].upper() + test.test[1:],
                f"{about}{law} = {test.statistic:,.2f}, {chance}",
            )


def _random_facts(record: Record) -> Facts:
    if record.random is None:
        return
    formula = record.recipe.model.formula
    levels = record.random.levels(formula)
    for row in record.random.components(formula, record.dispersion).to_dict("records")[:-1]:
        correlations = [
            f"correlation {x:.2f} with {str(name).removeprefix('corr_')}"
            for name, x in list(row.items())[4:]
            if math.isfinite(x)
        ]
        spread = f"{row['term']} by {row['group']} ({plural(levels[row['group']], 'level')})"
        yield (
            "Random",
            "; ".join([f"{spread}: standard deviation {row['std_dev']:.5g}", *correlations]),
        )


def _coefficients(record: Record) -> Iterator[list[str]]:
    if record.lasso:
        yield ["term", "estimate"]
        table = pd.DataFrame({"term": record.names, "estimate": record.estimates})
        yield from (
            [name, f"{x:.6g}"] for name, x in smooths.without_smooths(record, table).to_numpy()
        )
        return
    statistic = "z" if math.isinf(inference.degrees(record)) else "t"
    error = f"{_ERRORS.get(record.cov, record.cov)} error"
    yield ["term", "estimate", error, statistic, "p", "2.5%", "97.5%", "subsampling"]
    for row in smooths.without_smooths(record, inference.reported(record)).itertuples():
        if math.isnan(row.estimate):
            yield [row.term, "not estimable", *[""] * 6]
            continue
        values = row.estimate, row.std_error, row.conf_low, row.conf_high
        estimate, spread, low, high = (rounded(value, row.std_error) for value in values)
        p_value = "<0.001" if row.p_value < 0.001 else f"{row.p_value:.3f}"
        ratio = f"{row.statistic:.2f}" if abs(row.statistic) < 1e6 else f"{row.statistic:.2g}"
        subsampling = f"{row.subsampling_error:.1e}" if row.subsampling_error else "0"
        yield [row.term, estimate, spread, ratio, p_value, low, high, subsampling]


def rounded(value: float, error: float) -> str:
    """To the third significant digit of a standard error."""
    if not 1e-12 * abs(value) < error < math.inf:
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(error))
    if -6 <= decimals <= 8:
        return f"{value:.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value) or error))
    return f"{value:.{max(digits, 1)}e}"


def _closeness(record: Record) -> str:
    if not record.converged:
        return "This fit failed its checks: do not take it for the full-data fit."
    if record.worth is not None and math.isfinite(record.worth):
        worth, more = (
            f"{float(f'{x:.2g}'):,.0f}" for x in (record.worth, record.more_labels(np.array(0.5)))
        )
        return (
            f"These {record.subsample_size:,} labels are as precise as about {worth} rows drawn at "
            f"random. About {more} more would halve the errors. The estimates are of the whole "
            "table's fit, provided that the labelled rows were drawn at random."
        )
    if not record.passes:
        return "Only these rows have responses, so there is no full-data fit to compare with."
    if not record.error_bound:
        return "This is the exact full-data fit."
    # Rounded up, so that the sentence stays true.
    unit = 10.0 ** (math.floor(math.log10(record.error_bound)) - 1)
    bound = max(math.ceil(record.error_bound / unit) * unit, 1e-4)
    confidence = (
        "" if record.is_by_level or record.baseline else f", with {CONFIDENCE:.1%} confidence"
    )
    return f"Every estimate is within {bound:g} standard errors of the full-data fit{confidence}."


def _incidental_bias(record: Record) -> Iterator[str]:
    if record.absorbed and isinstance(record.family, Binary):
        rows = record.tally.used / max(len(effects.values) for effects in record.absorbed.effects)
        if rows < _FEW_ROWS_A_LEVEL:
            yield (
                f"A level has {rows:.3g} rows on average. With so few, a logit's estimates are too "
                "far from 0 (the incidental-parameter bias), by roughly 1 over that number."
            )
