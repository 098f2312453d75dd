"""`dsub.Sql`: where a database is, and what to read of it."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote

from dsub.errors import DsubError

# SQLAlchemy names its driver after a plus sign.
_URL = re.compile(r"(postgres(?:ql)?|sqlite|duckdb)(?:\+\w+)?://(.*)", re.DOTALL)
_FORMS = "postgresql://user@host/database, sqlite:///FILE or duckdb:///FILE"


@dataclass(frozen=True, repr=False)
class Sql:
    """A table or a query in PostgreSQL, SQLite or DuckDB, to give as `data`. It is only read.

    Parameters
    ----------
    url
        "postgresql://user@host:port/database", "sqlite:///FILE" or "duckdb:///FILE", so an absolute
        path makes four slashes. PostgreSQL's password may be in the URL, in the environment
        variable PGPASSWORD, or in ~/.pgpass.
    query
        The name of a table or a view, such as "sales.orders"; or a SELECT.

    Examples
    --------
    >>> import dsub, sqlite3
    >>> database = sqlite3.connect("trial.db")
    >>> _ = database.executescript(
    ...     "CREATE TABLE doses (dose, effect); INSERT INTO doses VALUES (1, 2.1), (2, 3.9), (3, 6)"
    ... )
    >>> database.close()
    >>> dsub.fit("effect ~ dose", dsub.Sql("sqlite:///trial.db", "doses")).compute().nobs
    3
    """

    url: str
    query: str

    def __post_init__(self) -> None:
        # No message shows a URL that was not understood, since its password could be anywhere.
        if not isinstance(self.url, str) or (match := _URL.fullmatch(self.url)) is None:
            raise DsubError(f"a database's URL must be one of {_FORMS}.")
        if not isinstance(self.query, str) or not self.query.strip() or "\0" in self.query:
            raise DsubError("the query of a database must be a table's name or a SELECT, as text.")
        system, rest = match.groups()
        if system.startswith("postgres"):
            if re.search(r"[@/?].*@", rest, re.DOTALL) or re.search(
                r"^[^@]*:\D[^@]*$", _host(rest)
            ):
                raise DsubError(
                    "the PostgreSQL URL is not of the form postgresql://user:password@host:port/"
                    "database.\nIn a name or a password, write %40 for @, %2F for / and %3F for ?."
                )
            url = f"postgresql://{rest}"
        elif rest.startswith("/") and rest[1:] not in ("", ":memory:"):
            url = f"{system}:///{os.path.abspath(os.path.expanduser(rest[1:]))}"
        else:
            raise DsubError(f"the URL must name a file, as {system}:///sales.db does.")
        object.__setattr__(self, "url", url)

    def __repr__(self) -> str:
        return f"Sql({shown(self)!r}, {self.query!r})"


#: What the command reads.
Data = Sql | Sequence[str]


def is_database(path: object) -> bool:
    return isinstance(path, str) and _URL.fullmatch(path) is not None


def source_of(data: Sequence[str], sql: str | None, folder: str | os.PathLike[str] = "") -> Data:
    """What the `data` and `sql` of the command or a job name. Paths start at `folder`."""
    if sql is None and not any(map(is_database, data)):
        return data
    if sql is None or len(data) != 1 or not is_database(data[0]):
        raise DsubError(
            f"a database takes its URL alone as the data, and a table or a SELECT as sql (--sql).\n"
            f"The URL is one of {_FORMS}."
        )
    system, _, path = data[0].partition(":///")
    if path and not system.startswith("postgres"):
        return Sql(f"{system}:///{os.path.join(folder, os.path.expanduser(path))}", sql)
    return Sql(data[0], sql)


def file_of(sql: Sql) -> str | None:
    """The database's file, unless it is on a server."""
    return None if sql.url.startswith("postgresql:") else sql.url.partition(":///")[2]


def shown(sql: Sql) -> str:
    """The URL without its user, its password and its options."""
    return sql.url if file_of(sql) else re.sub(r"(?s)(?<=://).*@|\?.*", "", sql.url)


def passwords(sql: Sql) -> set[str]:
    """As written and as meant. A driver's message may quote either."""
    found = re.findall(r"(?s)^postgresql://[^:]*:(.+)@|password=([^&]+)", sql.url)
    written = {text for pair in found for text in pair if text}
    return written | set(map(unquote, written)) | set(map(quote, written))


def _host(rest: str) -> str:
    """With its port, but without a numeric IPv6 address."""
    return re.sub(r"\[[^]]*\]", "", re.split(r"[/?]", rest.rpartition("@")[2])[0])
