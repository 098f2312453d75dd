"""What dsub uses of other libraries' insides stands in one file for each, and cannot break unseen.

A library is capped in pyproject.toml unless that file does without the part when it is gone.
"""

import re
import tomllib
from pathlib import Path

import pytest

import dsub

ROOT = Path(dsub.__file__).parent
CAPPED = {
    "numba": "compiling.py",
    "dask-jobqueue": "jobs/batch.py",
    "openpyxl": "data/text/worksheets.py",
    "pyiceberg": "data/lakes/iceberg.py",
}
#: Dask's plan of a `read_parquet`, and the options with which deltalake opened a table.
WITH_A_FALLBACK = ["data/frames/dask_files.py", "data/lakes/delta.py"]
# Python's named tuples and fsspec's file systems document these.
DOCUMENTED = {"_replace", "_asdict", "_fields", "_make", "_strip_protocol", "_version"}


def test_private_parts_are_used_only_in_the_files_that_answer_for_them():
    texts = {path: path.read_text("utf-8") for path in ROOT.rglob("*.py")}
    defined = r"(?m)(?:\bdef |\bself\.|^ +(?=\w+(?:: | = )))(_[a-z]\w*)"
    ours = DOCUMENTED.union(*(re.findall(defined, text) for text in texts.values()))
    used = r'(?:[\w)\]]\.|import |getattr\(\w+, f?")(_[a-z]\w*|(?<=numba\.)core)'
    users = [path for path, text in texts.items() if set(re.findall(used, text)) - ours]
    names = {path.relative_to(ROOT).as_posix() for path in users}
    assert names == {*CAPPED.values(), *WITH_A_FALLBACK}


@pytest.mark.parametrize("library", CAPPED)
def test_a_library_without_a_fallback_is_capped(library):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    assert any(re.match(rf"{library}>=.*,<", line) for lines in lists for line in lines)
