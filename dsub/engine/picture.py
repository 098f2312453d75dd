"""A picture of a job that stays legible however many parts the table has."""

from __future__ import annotations

from collections import Counter
from importlib import import_module
from itertools import pairwise
from typing import Any

from dask.delayed import Delayed

from dsub.errors import DsubError, plural


class Rounds(Delayed):
    """A `Delayed` like any other, but for its picture. `dask.visualize` still draws every task."""

    __slots__ = ()

    def visualize(
        self,
        filename: str | None = None,
        format: str | None = None,
        optimize_graph: bool = False,
        **options: Any,
    ) -> Any:
        """Draw a box for each round. With any of Dask's own options, draw a node for each task."""
        if options or optimize_graph:
            return super().visualize(filename, format, optimize_graph, **options)  # type: ignore[no-untyped-call]
        try:
            graphviz = import_module("graphviz")
        except ImportError:
            raise DsubError(
                "a picture of the graph needs Graphviz. Install it, and: pip install graphviz"
            ) from None
        from dask.dot import graphviz_to_file

        token = self.key.rpartition("-")[2]
        counts = Counter(round_of(key) for key in self.dask if str(key[0]).endswith(token))
        boxes = ["files and\ncolumns"]
        boxes += [f"{name}\n{plural(count, 'task')}" for name, count in counts.items() if name]
        boxes.append(_words(self.key))

        font = {"fontname": "Helvetica", "fontsize": "11"}
        note = "Each round reads, merges and decides. A round that is not needed reads nothing."
        picture = graphviz.Digraph(
            graph_attr=font | {"rankdir": "LR", "ranksep": "0.25", "label": f"\n{note}"},
            node_attr=font | {"shape": "box", "style": "rounded"},
            edge_attr={"arrowsize": "0.6"},
        )
        for number, label in enumerate(boxes):
            picture.node(str(number), label)
        picture.edges(pairwise(map(str, range(len(boxes)))))
        return graphviz_to_file(picture, filename, format)


def round_of(key: Any) -> str | None:
    """The round's name, for a task that reads a part. Its key is (name, number)."""
    if not isinstance(key, tuple) or len(key) != 2 or not str(key[0]).startswith("dsub-"):
        return None
    return None if (name := _words(key[0])).endswith("part") else name


def _words(name: str) -> str:
    return " ".join(name.split("-")[1:-1])
