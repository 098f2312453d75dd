import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import dsub
from dsub.results.comparison import Comparison
from dsub.results.size import SampleSize

PUBLIC = {
    name: getattr(import_module(module), name)
    for module in ("dsub", "dsub.methods", "dsub.sklearn")
    for name in import_module(module).__all__
    if name != "__version__"
}
#: The examples of a result's methods go on from that of this public name.
RESULTS = {
    "Fit": dsub.Fit,
    "Fits": dsub.Fits,
    "Selection": dsub.Selection,
    "sample_size": SampleSize,
    "compare": Comparison,
}


def methods_of(name):
    functions = inspect.getmembers(RESULTS.get(name), inspect.isfunction)
    return {
        method: function
        for method, function in functions
        if not method.startswith("_") and function.__module__.startswith("dsub.")
    }


def run_example(documented, names):
    """Returns the names as the example leaves them."""
    text, title = documented.__doc__, documented.__qualname__
    assert "Examples\n" in text, f"{title} has no example"
    example = doctest.DocTestParser().get_doctest(text, names, title, None, None)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert attempted, title
    assert not failed, title
    return example.globs


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_and_method_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_example(PUBLIC[name], {})
    for method in methods_of(name).values():
        run_example(method, names)
    pyplot.close("all")


def test_the_reference_lists_just_the_methods_that_have_examples():
    reference = (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")
    results = reference.partition("### Results")[2].partition("\n## ")[0]
    listed = set(re.findall(r"`(\w+)\(", results))
    assert listed == {method for name in RESULTS for method in methods_of(name)}
