import pytest


@pytest.fixture(autouse=True)
def read_as_large_tables(monkeypatch):
    """These files are made to mislead a glimpse, which sees all over a table that is held."""
    monkeypatch.setattr("dsub.data.holding.HELD_BYTES", 0)
