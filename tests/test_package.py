"""The package's own structure, and what importing it does."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import dsub

ROOT = Path(dsub.__file__).parent
LAYERS = (
    "cli jobs sklearn api methods selection many states assisted samplers structures core results "
    "sampling formula engine data families linalg compiling arrays model_options errors _version"
)


def imports() -> dict[str, set[str]]:
    """Each module's imports of others: at the top, in functions, for types, or as "module:name"."""
    files = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in ROOT.rglob("*.py")
    }

    def named_in(node):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            return [name if name in files else node.module for name in names]
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return re.findall(r"^(dsub\.[\w.]+):\w+$", node.value) if is_text else []

    trees = {module: ast.parse(file.read_text(encoding="utf-8")) for module, file in files.items()}
    return {
        module: {name for node in ast.walk(tree) for name in named_in(node)} & files.keys()
        for module, tree in trees.items()
    }


def test_every_import_points_down_the_layers():
    rank = {name: place for place, name in enumerate(["", "__main__", *LAYERS.split()])}
    upward = [
        f"{module} imports {other}"
        for module, others in imports().items()
        for other in others
        if rank[f"{other}.".split(".")[1]] < rank[f"{module}.".split(".")[1]]
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert "dsub.results.store.fit" in graph["dsub.results.fit"], "imports in functions must count"
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_no_two_classes_share_a_name():
    texts = (file.read_text(encoding="utf-8") for file in ROOT.rglob("*.py"))
    names = Counter(name for text in texts for name in re.findall(r"^class ([A-Z]\w*)", text, re.M))
    assert names["Fit"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_under_a_cap_on_address_space_arrow_reserves_little_of_it():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**40, 2**40))\n"
        "import dsub, pyarrow\n"
        "size = lambda: int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "before = size(); held = pyarrow.allocate_buffer(1000); print(size() - before)"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 200e6
