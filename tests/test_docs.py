"""Every code block of the manual runs, and prints what the page shows.

A page's blocks run in order, in one namespace, in a folder that holds the tutorial's table and the
example jobs. CONTRIBUTING.md says what each kind of block means.
"""

import ast
import contextlib
import io
import json
import re
import runpy
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

from dsub.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in sorted([ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")])
}
FENCE = re.compile(
    r"^(?:<!-- not run: (?P<reason>[^\n]+) -->\n+)?"
    r'```(?P<language>\w*)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```$',
    re.DOTALL | re.MULTILINE,
)


class Block(NamedTuple):
    language: str
    code: str
    #: The name under which it is saved, and why it cannot be run.
    file: str | None
    reason: str | None
    place: str


def blocks_of(text, name):
    blocks = []
    for match in FENCE.finditer(text):
        line = text.count("\n", 0, match.start("code"))
        blocks.append(Block(**match.groupdict(), place=f"{name}:{line}"))
    assert text.count("```") == 2 * len(blocks), f"{name} has a fence that would be passed over"
    return blocks


def parse(block):
    if block.language == "sh":
        subprocess.run(["bash", "-n"], input=block.code, text=True, check=True)
    elif block.language != "text":
        {"python": ast.parse, "toml": tomllib.loads, "json": json.loads}[block.language](block.code)


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "python":
        (script,) = arguments
        runpy.run_path(script, run_name="__main__")
        return
    assert program == "dsub", f"{line} cannot be run. Mark its block with the reason."
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, f"{line}\n{result.output}"
    print(result.stdout, end="")


def run(block, names):
    """Run the block, and return what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block.file:
            Path(block.file).write_text(block.code, encoding="utf-8")
        elif block.language == "python":
            exec(compile(block.code, block.place, "exec"), names)  # noqa: S102
        else:
            assert block.language == "sh", f"{block.place} needs a language, a title or a reason"
            for line in filter(None, block.code.replace("\\\n", "").splitlines()):
                run_command(line)
    return printed.getvalue()


def run_page(text, name):
    names, printed = {}, None
    for block in blocks_of(text, name):
        if block.reason:
            parse(block)
        elif block.language == "text":
            assert printed == block.code, f"{block.place} is not what the block before it prints"
        else:
            printed = run(block, names)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    tutorial = blocks_of(PAGES["docs/tutorial.md"], "docs/tutorial.md")
    with contextlib.chdir(folder):
        run(next(block for block in tutorial if block.language == "python"), {})
    shutil.copytree(ROOT / "jobs", folder / "jobs", ignore=shutil.ignore_patterns("data", "out"))
    return folder


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```" in text])
def test_the_page_runs_and_prints_what_it_shows(name, examples, tmp_path, whole_tables):
    plt.switch_backend("agg")
    with contextlib.chdir(shutil.copytree(examples, tmp_path / "page")):
        run_page(PAGES[name], name)
    plt.close("all")


@pytest.mark.parametrize(
    ("page", "error"),
    [
        ("```python\nprint(1)\n```\n```text\n2\n```", AssertionError),
        ("```python\nmissing\n```", NameError),
        ("```sh\ndsub fit --no-such-flag\n```", AssertionError),
        ("```sh\nmake\n```", AssertionError),
        ("```\ndsub --help\n```", AssertionError),
        ("  ```python\n  1\n  ```", AssertionError),
        ("<!-- not run: it needs S3 -->\n```python\nfit(\n```", SyntaxError),
    ],
)
def test_a_wrong_page_is_noticed(page, error):
    with pytest.raises(error):
        run_page(page, "page.md")


def test_every_link_leads_to_a_file():
    links = [
        (ROOT / name).parent / target
        for name, text in PAGES.items()
        for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", text)
    ]
    assert len(links) > len(PAGES)
    assert [link for link in links if not link.exists()] == []
