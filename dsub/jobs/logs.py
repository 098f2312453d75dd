"""A run's log on standard error, as text or as JSON lines."""

from __future__ import annotations

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from dsub.errors import DsubWarning, escaped, escaped_lines

_logger = logging.getLogger("dsub")


def log(event: str, message: str, level: int = logging.INFO, **fields: Any) -> None:
    message = escaped_lines(message) if level >= logging.ERROR else escaped(message)
    _logger.log(level, "%s", message, extra={"event": event, "fields": fields})


class Lines(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json
        #: dsub's own messages hold none, but those of a store's library might.
        self.secrets: frozenset[str] = frozenset()

    def format(self, record: logging.LogRecord) -> str:
        message, level = super().format(record), record.levelname.lower()
        for secret in sorted(self.secrets, key=len, reverse=True):
            message = message.replace(secret, "...")
        if not self.as_json:
            # Another library's line breaks, as in a stack trace, stay.
            message = "\n".join(map(escaped, message.split("\n")))
            label = "" if record.levelno <= logging.INFO else f"{level}: "
            return label + message.replace("\n", "\n" + " " * len(label))
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        event, fields = getattr(record, "event", record.name), getattr(record, "fields", {})
        return json.dumps(
            {"time": time, "level": level, "event": event, "message": message} | fields
        )


@contextmanager
def logging_as(form: str) -> Iterator[Lines]:
    """Send dsub's events, and all libraries' warnings, to standard error in one form."""
    handler, root = logging.StreamHandler(), logging.getLogger()
    handler.setFormatter(lines := Lines(form == "json"))
    handler.addFilter(lambda record: record.name == "dsub" or record.levelno >= logging.WARNING)
    root.addHandler(handler)
    _logger.setLevel(logging.INFO)
    logging.captureWarnings(True)
    try:
        # A stage logs its result's notes, which hold these warnings too.
        with warnings.catch_warnings(action="ignore", category=DsubWarning):
            yield lines
    finally:
        logging.captureWarnings(False)
        _logger.setLevel(logging.NOTSET)
        root.removeHandler(handler)
