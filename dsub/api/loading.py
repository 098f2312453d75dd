"""`dsub.load`: a path goes in, and the result that was saved comes out."""

from __future__ import annotations

from typing import Any

from dsub.data.files.paths import without_secrets
from dsub.errors import DsubError, listing, suggest
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.results.fit import Fit, Fits
from dsub.results.store import fit, fits
from dsub.results.store.documents import read_json
from dsub.results.store.writing import Options, Place, has_ending
from dsub.selection import storage
from dsub.selection.result import Selection


def load(
    path: Place,
    *,
    functions: Functions | None = None,
    family: Family | None = None,
    storage_options: Options = None,
) -> Any:
    """Read a saved `Fit`, `Fits` or `Selection`.

    Parameters
    ----------
    path
        The file or URL that `save` wrote.
    functions, family
        Your own functions and family, if the model had any: a file holds no code.
    storage_options
        Passed to fsspec, for URLs.

    Returns
    -------
    Fit, Fits or Selection
        Whichever the file holds.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> dsub.fit("y ~ x", table).compute().save("fit.json")
    >>> dsub.load("fit.json").nobs
    20000
    """
    document = read_json(path, storage_options)
    if isinstance(document, dict) and document.get("format") == storage.FORMAT:
        return Selection(storage.restore(document, path, functions or {}, family))
    if isinstance(document, dict) and document.get("format") == fits.FORMAT:
        return Fits(fits.restore(document, path, functions or {}, family))
    return Fit(fit.restore(document, path, functions or {}, family))


def load_fit(path: Place, storage_options: Options = None, model: str | None = None) -> Fit:
    """`model` names one fit of a saved set."""
    loaded = load_fits(path, storage_options, model)
    if isinstance(loaded, Fits):
        raise DsubError(
            f'"{without_secrets(str(path))}" holds a set of fits, but this takes one. '
            f"Name it with model (--model): {listing(map(repr, _by_name(loaded)))}."
        )
    return loaded


def load_fits(path: Place, storage_options: Options = None, model: str | None = None) -> Fit | Fits:
    """As `load_fit`, but without a `model` a set is whole."""
    document, shown = read_json(path, storage_options), without_secrets(str(path))
    if not (isinstance(document, dict) and document.get("format") == fits.FORMAT):
        if model is not None:
            raise DsubError(
                f'"{shown}" holds no set of fits, so none is "{model}". Leave that out.'
            )
        return Fit(fit.restore(document, path, {}, None))
    loaded = Fits(fits.restore(document, path, {}, None))
    if model is None:
        return loaded
    if model not in (keys := _by_name(loaded)):
        raise DsubError(
            f'"{shown}" has no model "{model}".{suggest(model, keys)}\n'
            f"Its models are {listing(map(repr, keys))}."
        )
    return loaded[keys[model]]


def load_against(against: str, path: Place, storage_options: Options = None) -> Fit:
    """The second fit of a double lift: a saved one, or another model of the set at `path`."""
    if has_ending(against, ".json"):
        return load_fit(against, storage_options)
    return load_fit(path, storage_options, against)


def _by_name(loaded: Fits) -> dict[str, Any]:
    """The keys of a set, by the names that its summary shows."""
    return {loaded._members.label(each): loaded._members.key(each) for each in loaded._members.all}


def load_selection(path: Place, storage_options: Options = None) -> Selection:
    document = read_json(path, storage_options)
    return Selection(storage.restore(document, path, {}, None))
