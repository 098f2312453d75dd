import dask.dataframe as dd
import nbclient
import nbformat
import pytest

import dsub
from tests.support import FORMULA, simulate
from tests_system.support import ROOT


@pytest.mark.parametrize(("name", "pictures"), [("tour", 5), ("select-label-fit", 2)])
def test_a_notebook_runs_without_a_warning_and_shows_tables_and_pictures(name, pictures, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [kind for output in outputs for kind in output.get("data", ())]
    complaints = [output.text for output in outputs if output.get("name") == "stderr"]
    lines = "".join(complaints).splitlines()
    assert not [line for line in lines if "dsub is compiling" not in line]
    assert shown.count("image/png") == pictures
    assert "text/html" in shown


def test_the_picture_of_a_graph_does_not_grow_with_the_table(tmp_path):
    arrows = []
    for parts in (50, 500):
        frame = dd.from_pandas(simulate(rows=5_000), npartitions=parts)
        dsub.fit(FORMULA, frame).visualize(str(tmp_path / "graph.dot"))
        drawn = (tmp_path / "graph.dot").read_text()
        assert f"scan 1\n{parts} tasks" in drawn
        arrows.append(drawn.count("->"))
    assert arrows == [12, 12]
