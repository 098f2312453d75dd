"""A cache of compiled code that fails costs a compilation, and no result."""

import errno
import runpy
import sys
from types import ModuleType

import pytest
from numba.core.caching import IndexDataCacheFile


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads a compiled function anew, as another process would. Its cache is below tmp_path."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    source = "from dsub.compiling import compiled\n@compiled\ndef add(x):\n    return x + {}\n"

    def load(step=None):
        if step is not None:
            (tmp_path / "adding.py").write_text(source.format(step))
        return runpy.run_path(str(tmp_path / "adding.py"), run_name=__name__)["add"]

    return load


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 30])
def test_a_damaged_cache_is_made_again(load, tmp_path, ending, kept):
    assert load(1)(1) == 2
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:kept])
    assert load()(1) == 2
    again = load()
    assert (again(1), again.stats.cache_hits.total()) == (2, 1)


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_full_disk_neither_fails_nor_leaves_old_code_in_use(load, monkeypatch, step):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert load(1)(1) == 2
    monkeypatch.setattr(IndexDataCacheFile, step, full)
    assert load(100)(1) == 101
    assert load()(1) == 101


@pytest.mark.parametrize(
    ("imports", "term"),
    [
        ("from sizes import STEP", "STEP"),
        ("import sizes", "sizes.STEP"),
        ("from sizes import step", "step()"),
        ("from sizes import STEPS", "STEPS[0]"),
    ],
)
def test_a_change_in_another_file_is_compiled_in(load, tmp_path, monkeypatch, imports, term):
    add = None
    for step, hits in [(1, 0), (1, 1), (5, 0)]:
        monkeypatch.setitem(sys.modules, "sizes", sizes := ModuleType("sizes"))
        source = "import numpy\nfrom dsub.compiling import inner\nstep = inner(lambda: STEP)\n"
        exec(f"{source}STEP = {step}\nSTEPS = numpy.array([STEP])", vars(sizes))  # noqa: S102
        add = load(None if add else f"{term}\n{imports}")
        assert (add(1), add.stats.cache_hits.total()) == (1 + step, hits)
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_two_processes_that_compile_at_once_keep_their_code_apart(load, monkeypatch):
    """The rival saves its index first, and its code last. Neither sees the other's index."""
    save, late = IndexDataCacheFile._save_data, []
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_load_index", lambda _: {})
        patch.setattr(IndexDataCacheFile, "_save_data", lambda *given: late.append(given))
        load(1)(1)
        patch.setattr(IndexDataCacheFile, "_save_data", save)
        load()(0.5)
    save(*late[0])
    again = load()
    assert (again(0.5), again.stats.cache_hits.total()) == (1.5, 1)


def test_functions_run_uncached_if_numbas_cache_has_changed(load, tmp_path, monkeypatch):
    monkeypatch.setattr(IndexDataCacheFile, "__init__", lambda *_, **__: None)
    assert load(1)(1) == 2
    assert not list(tmp_path.rglob("*.nbc"))


def test_numba_still_has_the_step_that_an_outer_function_skips():
    from numba.core.codegen import CPUCodeLibrary

    assert "_optimize_final_module" in CPUCodeLibrary.finalize.__code__.co_names
