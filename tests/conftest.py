from pathlib import Path

import pytest
from hypothesis import settings

from dsub.core import tuning

pytest.register_assert_rewrite("tests.support")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def short_tables_are_scanned():
    """The tests' tables are short, to be quick. Those of over 20,000 rows stand for long ones."""
    usual, tuning.WHOLE_ROWS = tuning.WHOLE_ROWS, tuning.SMALL_TABLE
    return usual


@pytest.fixture
def whole_tables(short_tables_are_scanned, monkeypatch):
    """As users have it: a table of up to 125,000 rows is fitted in memory."""
    monkeypatch.setattr(tuning, "WHOLE_ROWS", short_tables_are_scanned)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real tables and reference fits that stands beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real tables are absent: they belong in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def client():
    """A cluster of two worker processes. It is not the default scheduler."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as found,
    ):
        yield found
