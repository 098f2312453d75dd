"""The value labels of Stata and SPSS files, as the levels of a factor.

Waves of a survey often differ in them. A code is one level in all files, whatever each calls it,
unless a label stands for different codes. The answers were then recoded, and the labels count.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from dsub.data.columns import in_order, kind_of
from dsub.errors import listing

#: From a code to its label.
Labels = Mapping[Any, str]


def labels_of(variable: Mapping[str, Any], datatype: pa.DataType) -> Labels:
    """One file's labels for a column."""
    written = variable.get("value_labels") or {}
    if (kind := kind_of(datatype)) == "number":
        # The others belong to missing values, such as Stata's ".a".
        numbers = (code for code in written if re.fullmatch(r"-?\d[-+.\de]*", code))
        codes: dict[Any, str] = {float(code): code for code in numbers}
    else:
        codes = {code: code for code in written if kind == "text"}
    return {value: written[code].strip() for value, code in sorted(codes.items())}


class Codebook(NamedTuple):
    """The labels of one column in all files."""

    labels: Labels
    is_recoded: bool

    @classmethod
    def of(cls, files: Iterable[Labels]) -> Codebook:
        """The first file that labels a code names its level."""
        labels: dict[Any, str] = {}
        is_recoded = False
        for each in files:
            is_recoded |= _is_recoded(each, labels)
            labels = {**each, **labels}
        return cls(labels, is_recoded)

    def factor(
        self, column: pa.ChunkedArray, stored: Labels, name: str
    ) -> tuple[pa.Array, set[str]]:
        """A column whose file has the labels `stored`, as levels; and notes for the user.

        A value that has no label is a level of its own, after those that have one.
        """
        coded = column.combine_chunks().dictionary_encode()
        values, notes = coded.dictionary.to_pylist(), set()
        if not stored and set(values) <= set(self.labels.values()) - self.labels.keys():
            # This file holds the labels themselves.
            order = list(_level_names(self.labels).values())
            return in_order(column.combine_chunks().cast(pa.string()), order), set()
        if stored and (self.is_recoded or _is_recoded(stored, self.labels)):
            names = _level_names(stored)
            notes.add(
                f'The files give the labels of "{name}" different codes, so its levels go by the '
                "labels. Check that each answer has one spelling."
            )
        else:
            names = _level_names({**stored, **self.labels})
            notes.update(
                f'The code {_shown(code)} of "{name}" is "{self.labels[code]}" in some files and '
                f'"{stored[code]}" in others. It was taken as one level.'
                for code in values
                if code in self.labels and stored.get(code, self.labels[code]) != self.labels[code]
            )
            if any(code not in self.labels for code in values):
                notes.add(
                    f'"{name}" is a factor, since its first values have labels. Some later values '
                    "have none there, and each of them is a level too."
                )
        taken = set(names.values())

        def level(value: Any) -> str:
            text = _shown(value)
            return names.get(value, f"({text})" if text in taken else text)

        levels = pa.array(map(level, values), pa.string())
        return in_order(levels.take(coded.indices), list(names.values())), notes


def _is_recoded(labels: Labels, known: Labels) -> bool:
    """Whether a label has none of the codes that it is known by."""
    texts = set(known.values()) & set(labels.values()) - {""}
    return bool(texts - {label for code, label in labels.items() if known.get(code) == label})


def _level_names(labels: Labels) -> dict[Any, str]:
    """In the codes' order. Two codes with one label stay two levels."""
    counts = Counter(labels.values())
    return {
        code: label if label and counts[label] == 1 else f"{label} ({_shown(code)})".lstrip()
        for code, label in sorted(labels.items(), key=lambda pair: (isinstance(pair[0], str), pair))
    }


def _shown(code: Any) -> str:
    return str(code).removesuffix(".0")


def unused(name: str, labels: Labels) -> str:
    pairs = (f"{_shown(code)}: {label}" for code, label in labels.items())
    return (
        f'Only some values of "{name}" have labels ({listing(pairs, 4)}), so it is read as it is '
        "stored. If one of them stands for a missing value, leave it out with where=."
    )
