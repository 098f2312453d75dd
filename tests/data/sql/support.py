"""What every database must do with a filter."""

import pytest

import dsub
from dsub.data.sources import open_table
from dsub.formula.conditions import Where
from dsub.formula.model import Specification

PUSHED = [
    "`x.1` > 0.1",
    "not `x.1` > 0",
    "`x.1` != 0 and log(y + 9) > 2",
    "not (n == 1 or -0.5 <= `x.1` < 1)",
    "n in [1, 2, 9]",
    "n not in [1, 2]",
    "2.5 > n or flag",
    "not flag",
    """s in ["a", "'); DROP TABLE typed; --"]""",
    "s != 'a'",
    "day >= '2025-03-05'",
    "day < '2025-03-05 12:00'",
]
KEPT = ["s > 'B'", "n > 1 or log(y + 9) > 2"]


def assert_filters_keep_their_rows(source, same, pushed=(), kept=()):
    """`same` holds the rows of `source`. The database gets the `pushed` filters, and no others."""
    table = open_table(source)
    for text in [*PUSHED, *pushed, *KEPT, *kept]:
        sql = table.restricted(Where(Specification("~ 1", {"where": text}))).where
        assert (sql == "true") == (text in [*KEPT, *kept]), text
        fit, other = (dsub.fit("y ~ 1", data, where=text).compute() for data in (source, same))
        assert fit.rows == other.rows, text
        assert abs(fit.params - other.params).max() < 1e-12, text
    with pytest.raises(dsub.DsubError, match=r"none in .* passes the filter"):
        dsub.fit("y ~ 1", source, where="n > 99").compute()
