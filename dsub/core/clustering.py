"""The checks of clustered errors: a covariance goes in, and comes out with its warnings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError, listing
from dsub.linalg.matrix import is_indefinite
from dsub.results.record import is_negative

# Clustered errors from fewer clusters than this are known to be too small, and get a warning.
FEW_CLUSTERS = 30


def fewest_clusters(counts: Mapping[str, int]) -> int:
    """`counts` are the clusters of each way of clustering, by its name."""
    if counts[name := min(counts, key=counts.__getitem__)] < 2:
        raise DsubError(f'"{name}" makes one cluster, which gives no variance. Cluster by another.')
    return counts[name]


def checked_clustering(
    covariance: Floats, estimable: Bools, names: Sequence[str], counts: Mapping[str, int]
) -> tuple[Floats, Floats | None, list[str]]:
    """The covariance with its negative eigenvalues set to 0, what that added, and warnings."""
    warnings, block = [], np.ix_(estimable, estimable)
    if counts[name := min(counts, key=counts.__getitem__)] < FEW_CLUSTERS:
        warnings.append(
            f'"{name}" makes only {counts[name]} clusters, so the standard errors may be too small.'
        )
    if len(counts) == 1 or not is_indefinite(covariance[block]):
        return covariance, None, warnings
    sizes, directions = np.linalg.eigh(covariance[block])
    added = np.zeros_like(covariance)
    added[block] = directions * np.maximum(-sizes, 0) @ directions.T
    negative = is_negative(np.diag(covariance + added), np.diag(added))
    terms = listing(f'"{names[term]}"' for term in np.flatnonzero(negative).tolist())
    warnings.append(
        f"clustering in several ways gave {terms or 'some combination of the terms'} a negative "
        "variance, which leaves no standard error and no test. Too few clusters, or a factor that "
        "is also a cluster, do that. Cluster in fewer ways."
    )
    return covariance + added, added, warnings
