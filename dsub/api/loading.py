"""`dsub.load`: a path goes in, and the result that was saved comes out."""

from __future__ import annotations

from typing import Any

from dsub.data.files.paths import without_secrets
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.results.fit import Fit
from dsub.results.fits import Fits
from dsub.results.store import fit, fits
from dsub.results.store.writing import Options, Place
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
    document = fit.read_json(path, storage_options)
    if isinstance(document, dict) and document.get("format") == storage.FORMAT:
        return Selection(storage.restore(document, path, functions or {}, family))
    if isinstance(document, dict) and document.get("format") == fits.FORMAT:
        return Fits(fits.restore(document, path, functions or {}, family))
    return Fit(fit.restore(document, path, functions or {}, family))


def load_fit(path: Place, storage_options: Options = None) -> Fit:
    document = fit.read_json(path, storage_options)
    if isinstance(document, dict) and document.get("format") == fits.FORMAT:
        raise DsubError(
            f'"{without_secrets(str(path))}" holds a set of fits, but this takes one. '
            "Fit that model alone, or save it from Python: dsub.load(path)[key].save(...)."
        )
    return Fit(fit.restore(document, path, {}, None))


def load_selection(path: Place, storage_options: Options = None) -> Selection:
    document = fit.read_json(path, storage_options)
    return Selection(storage.restore(document, path, {}, None))
