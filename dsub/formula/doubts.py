"""Warnings of what in a formula or its levels is legal, but seldom meant."""

from __future__ import annotations

import keyword
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import decoded
from dsub.errors import listing
from dsub.formula.expressions.expression import Expression
from dsub.formula.factors.contrasts import Coding
from dsub.formula.factors.levels import Level, Levels, unfloated
from dsub.formula.model import Model

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))
NO_TEXTS = pa.array([], pa.large_string())
# A pass collects no more texts to check their spelling, since each batch hashes them again.
_MOST_TEXTS = 20_000


def powers(model: Model) -> Iterator[str]:
    for term in model.formula.squared:
        text, product = ":".join(f.text for f in term), " * ".join(map(_spelt, term))
        base = product if len(term) == 1 else f"({product})"
        yield (
            f'in a formula, a power of "{text}" or its product with itself is only "{text}". '
            f"For its square, write I({base} ** 2)."
        )


def levels(factors: Mapping[str, Levels]) -> Iterator[str]:
    for text, labels in factors.items():
        if len(labels) == 1:
            yield f'"{text}" has only the level {labels[0]!r}, so it adds nothing to the model.'
        yield from alike(text, labels)


def alike(text: str, labels: Iterable[object] | pa.Array | pa.ChunkedArray) -> Iterator[str]:
    """Of levels such as "West" and "WEST": a term's, an absorbed factor's, or those of groups."""
    if isinstance(labels, pa.Array | pa.ChunkedArray):
        labels = _sharing_a_spelling(labels)
    groups: dict[str, dict[str, None]] = {}
    for label in labels:
        if isinstance(label, str):
            groups.setdefault(_folded(label), {})[label] = None
    if twins := [" and ".join(map(repr, [*g][:4])) for g in groups.values() if len(g) > 1]:
        yield (
            f'"{text}" has levels that differ only by case or by spaces: {listing(twins, 4)}. '
            "They are kept apart. If they mean the same, spell them alike."
        )


def distinct_texts(known: pa.Array, labels: pa.Array) -> pa.Array:
    """The `known` texts and those among the labels, for `alike`."""
    if len(known) >= _MOST_TEXTS or not _is_text(labels):
        return known
    return pa.concat_arrays([known, decoded(labels.unique()).cast(known.type)]).unique()


def _is_text(labels: pa.Array) -> bool:
    return getattr(labels.type, "value_type", labels.type) in (pa.string(), pa.large_string())


def _sharing_a_spelling(labels: pa.Array | pa.ChunkedArray) -> list[str]:
    """The texts that `_folded` makes equal to another. For speed, Arrow folds plain ASCII."""
    labels = decoded(labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels)
    if not _is_text(labels):
        return []
    labels = labels.drop_null().unique()
    is_unusual = pc.invert(pc.ascii_is_printable(labels))
    unusual = pa.array(map(_folded, labels.filter(is_unusual).to_pylist()), labels.type)
    folded = pc.ascii_lower(pc.replace_substring(labels, " ", ""))
    folded = pc.replace_with_mask(folded, is_unusual, unusual)
    counts = folded.value_counts()
    shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return sorted(labels.filter(pc.is_in(folded, shared)).to_pylist())


def joined(text: str, written: Iterable[Level]) -> Iterator[str]:
    """Of the texts of a column of numbers that are one level."""
    texts = set(written)
    if twins := sorted(str(x) for x in texts if unfloated(x) != x and unfloated(x) in texts):
        yield (
            f'"{text}" holds both {unfloated(twins[0])} and {twins[0]}, which are taken for one '
            "level. To keep them apart, list them as text in C(..., levels=[...])."
        )


def lost_order(factor: Expression, labels: Levels) -> Iterator[str]:
    if any(isinstance(level, str) for level in labels):
        yield (
            f'"{factor.text}" is ordered, but its table does not tell the order, so its levels '
            f"are sorted. Give it with C({_spelt(factor)}, levels=[...])."
        )


def reference(
    model: Model, factor: Expression, labels: Levels, listed: Sequence[Level]
) -> Iterator[str]:
    """Of an unordered categorical, whose first category pandas' other users take as reference."""
    coding = factor.coding or Coding()
    if listed[0] == labels[0] or coding.reference is not None:
        return
    is_treated = coding.contrasts == "treatment" and factor is not model.formula.response
    choice = f"Treatment({listed[0]!r})" if is_treated else f"levels=[{listing(map(repr, listed))}]"
    yield (
        f'"{factor.text}" is an unordered categorical, so its levels are sorted: the reference is '
        f"{labels[0]!r}, not its first category {listed[0]!r}. To choose that, write "
        f"C({_spelt(factor)}, {choice}), or make the column ordered."
    )


def _folded(text: str) -> str:
    return "".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).casefold().split())


def _spelt(factor: Expression) -> str:
    """A factor as it is written inside a call."""
    if factor.column is None:
        return factor.text if factor.text.endswith(")") else f"({factor.text})"
    name = factor.column
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
