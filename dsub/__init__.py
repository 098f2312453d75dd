"""The full-data regression from about one read of a table that does not fit in memory."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsub._version import __version__
from dsub.errors import DsubError

if TYPE_CHECKING:
    from dsub.api.comparing import compare
    from dsub.api.fitting import fit
    from dsub.api.fitting_many import fit_many
    from dsub.api.loading import load
    from dsub.api.selecting import efficiency, select
    from dsub.api.sizing import sample_size
    from dsub.data.options import Csv
    from dsub.data.sql.source import Sql
    from dsub.families.custom import Loss, MEstimator
    from dsub.results.fit import Fit, Fits
    from dsub.selection.result import Selection

__all__ = [
    "Csv",
    "DsubError",
    "Fit",
    "Fits",
    "Loss",
    "MEstimator",
    "Selection",
    "Sql",
    "__version__",
    "compare",
    "efficiency",
    "fit",
    "fit_many",
    "load",
    "sample_size",
    "select",
]

# Arrow's allocator reserves 1 GB at once, which a cap on address space (`ulimit -v`, SGE's h_vmem)
# would count. It reads this setting, in KB, when pyarrow is imported.
if sys.platform == "linux":
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "65536")

# Loaded at first use: NumPy, pandas and Dask take a second that `dsub --help` must not pay.
_HOMES = {
    "Csv": "dsub.data.options",
    "Sql": "dsub.data.sql.source",
    "Fit": "dsub.results.fit",
    "Fits": "dsub.results.fit",
    "Loss": "dsub.families.custom",
    "MEstimator": "dsub.families.custom",
    "fit": "dsub.api.fitting",
    "fit_many": "dsub.api.fitting_many",
    "compare": "dsub.api.comparing",
    "efficiency": "dsub.api.selecting",
    "sample_size": "dsub.api.sizing",
    "select": "dsub.api.selecting",
    "Selection": "dsub.selection.result",
    "load": "dsub.api.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dsub' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
