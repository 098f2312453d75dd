"""A `SelectionRecord` goes in, and its `Summary` comes out."""

from __future__ import annotations

import numpy as np

from dsub.data.times import for_python
from dsub.errors import plural
from dsub.results.report.summary import Summary
from dsub.selection.record import SelectionRecord


def summarise(record: SelectionRecord, *, warnings: bool = True) -> Summary:
    new, tally, proof = len(record.places) - record.pilot_size, record.tally, record.certificate
    method = record.method + (f", {record.criterion}-optimal" if record.criterion else "")
    if record.repeats is not None:
        method += (
            f", {plural(int(record.repeats.sum()) - record.pilot_size, 'draw')} with replacement"
        )
    facts = [("Formula", record.formula), ("Family", record.family.name)]
    facts += [(role.capitalize(), text) for role, text in record.specification.roles.items()]
    facts.append(("Rows", "; ".join([f"{tally.used:,} to choose from", *tally.losses()])))
    facts.append(("Method", method))
    if record.pilot_size:
        facts.append(("Pilot", f"{plural(record.pilot_size, 'row')}, which join the fit"))
    if len(record.waves) > 1:
        facts.append(("Wave", f"number {len(record.waves)}"))
    if "efficiency_bound" in proof:
        bound = np.floor(1000 * proof["efficiency_bound"]) / 1000
        facts.append(
            ("Efficiency", f"at least {bound:.1%} of that of the best {plural(new, 'row')}")
        )
    if "optimum_bound" in proof:
        bound = np.floor(1000 * proof["optimum_bound"]) / 1000
        how = "on the whole grid" if proof["whole_grid"] else "as far as a search of the grid shows"
        facts.append(
            ("Targets", f"{proof['points']:,}, of a design at least {bound:.1%} optimal {how}")
        )
    if (weights := record.weights) is not None:
        effective = f"effective size {weights.sum() ** 2 / (weights**2).sum():,.0f}"
        facts.append(("Weights", f"{weights.min():,.1f} to {weights.max():,.1f}; {effective}"))
    for name, labels in record.labels.items():
        facts.append(
            ("Labels", f"{name} in {len(labels) - labels.null_count:,} of {len(labels):,} rows")
        )

    table = [["column", "least chosen", "median chosen", "greatest chosen", "table's median"]]
    chosen, backdrop = (
        for_python(record.table[record.pilot_size :]),
        for_python(record.backdrop).to_pandas(),
    )
    for name, sample in backdrop.items():
        column = chosen[name].to_pandas()
        if sample.dtype.kind in "iuf" and column.dtype.kind in "iuf":
            values = column.min(), column.median(), column.max(), sample.median()
            table.append([name, *(f"{value:.4g}" for value in values)])
        else:
            table.append([name, "", plural(column.nunique(), "level"), "", ""])
    notes = [f"Warning: {text}" for text in record.warnings if warnings]
    return Summary.of(f"{plural(new, 'row')} to measure", facts, table, notes)
