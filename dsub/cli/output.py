"""Results go to standard output; progress, warnings and errors to standard error."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import click

from dsub.data.sql.source import Data, Sql, file_of
from dsub.errors import DsubError, DsubWarning, escaped, escaped_lines, listing

if TYPE_CHECKING:
    from dsub.results.fit import Fit, Fits

BAD_INPUT = 2
FAILED_CHECKS = 3

_COLOURS = {"error": "red", "warning": "yellow"}


def tell(kind: str, message: str) -> None:
    message = escaped_lines(message) if kind == "error" else escaped(message)
    label = click.style(f"{kind}:", fg=_COLOURS.get(kind), bold=True)
    click.echo(f"{label} " + message.replace("\n", "\n" + " " * (len(kind) + 2)), err=True)


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        tell("warning", text)


def noted_only() -> warnings.catch_warnings[None]:
    """Silence the warnings that come back among a result's notes, which are then told."""
    return warnings.catch_warnings(action="ignore", category=DsubWarning)


def explained(error: Exception) -> tuple[str, int]:
    """The message and the exit status for an error."""
    if isinstance(error, DsubError):
        return str(error), BAD_INPUT
    return f"{type(error).__name__}: {error}.\nRun again with --debug to see where.", 1


def require_writable(*paths: str | None) -> None:
    """Refuse a local path that cannot be written, before the long work and not after it."""
    from dsub.results.store.spreadsheet import is_table
    from dsub.results.store.writing import local_path

    for path in filter(None, paths):
        is_table(path)  # which asks for the library of its format
        if (local := local_path(path)) is None:
            continue
        try:
            if local.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            # Missing folders are made when the file is written.
            tempfile.TemporaryFile(dir=next(filter(os.path.lexists, local.parents))).close()
        except OSError as error:
            reason = str(error.strerror).lower()
            raise DsubError(f'cannot write "{path}": {reason}. Choose another path.') from None


def refuse_to_replace_data(data: Data, *paths: str | None) -> None:
    """Refuse an output that is one of the files to be read, or is another output."""
    from dsub.data.files.manifest import data_files
    from dsub.data.files.paths import exists, without_secrets
    from dsub.results.store.writing import real_place

    places = [real_place(path) for path in paths if path]
    if twice := [place for place in places if places.count(place) > 1]:
        raise DsubError(f'two outputs would be written to "{twice[0]}". Give each its own path.')

    if isinstance(data, Sql):
        data = [file] if (file := file_of(data)) else []

    def listed(paths: Sequence[str]) -> set[str]:
        files, _ = data_files(paths, None)
        return {file.path if file.store else os.path.realpath(file.path) for file in files}

    for out in filter(None, paths):
        try:
            is_data = exists(out, None) and listed([out]) & listed(data)
        except DsubError:
            # Reading or writing will report this fault in its own words.
            continue
        if is_data:
            raise DsubError(
                f'"{without_secrets(out)}" is among the data, and would be replaced. '
                "Write the result elsewhere."
            )


def json_report(result: Fit | Fits) -> str:
    """What `--json` prints."""
    from dsub.results.fit import Fit
    from dsub.results.store import fit, fits
    from dsub.results.store.documents import to_json

    is_one = isinstance(result, Fit)
    return to_json(fit.report(result._record) if is_one else fits.report(result._members))  # type: ignore[union-attr]


def show_fit(fit: Fit, *, as_json: bool, out: str | None) -> None:
    """Print the fit and save it. One that failed its checks is not saved, and ends the command."""
    from dsub.results.report.summary import summarise

    text = json_report(fit) if as_json else summarise(fit._record, warnings=False)
    click.echo(text, nl=not as_json)
    warn(fit.warnings)
    if not fit.converged:
        if out is not None:
            tell("error", f'the fit failed its checks, so "{out}" was not written.')
        raise click.exceptions.Exit(FAILED_CHECKS)
    if out is not None:
        fit.save(out)


def show_fits(fits: Fits, *, as_json: bool, out: str | None) -> None:
    """As `show_fit`. A group that failed is reported, but a whole model that failed is an error."""
    click.echo(json_report(fits) if as_json else fits.summary(), nl=not as_json)
    warn(fits._members.remarks() if as_json else ())
    if lost := fits._members.lost_models():
        unwritten = f', so "{out}" was not written' * (out is not None)
        tell("error", f"{listing(map(repr, lost))} could not be fitted{unwritten}.")
        raise click.exceptions.Exit(FAILED_CHECKS)
    if out is not None:
        fits.save(out)
