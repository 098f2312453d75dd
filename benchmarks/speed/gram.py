"""The kernel's Gram matrix of one block beside BLAS's `syrk`, at each width, on one thread.

python -m benchmarks.speed.gram
"""

from __future__ import annotations

import timeit

import numba
import numpy as np
import pandas as pd
from scipy.linalg import get_blas_funcs
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.reporting import markdown
from dsub.linalg import tiles
from dsub.linalg.kernel_types import BLOCK
from dsub.linalg.moments import block_of_zeros


@numba.njit
def by_tiles(z, weights, scratch, out):
    tiles.add_gram(z, weights, BLOCK, scratch, out)


def nanoseconds(width: int, precision) -> tuple[float, float]:
    """For a row. `syrk` is given its rows already weighted, in the better of the two layouts."""
    z, scratch = block_of_zeros(width, precision), block_of_zeros(3, precision)
    z[:] = np.random.default_rng(0).normal(size=z.shape)
    weights, out = np.ones(BLOCK, precision), np.zeros((width, width))
    syrk = get_blas_funcs("syrk", dtype=precision)
    across, down = np.asfortranarray(z[:, :BLOCK]), np.asfortranarray(z[:, :BLOCK].T)
    jobs = (
        lambda: by_tiles(z, weights, scratch, out),
        lambda: syrk(1.0, across),
        lambda: syrk(1.0, down, trans=1),
    )
    ours, *theirs = (min(timeit.repeat(job, number=3, repeat=9)) / 3 / BLOCK * 1e9 for job in jobs)
    return ours, min(theirs)


if __name__ == "__main__":
    with threadpool_limits(1):
        lines = [
            [
                width,
                *(
                    f"{a:.0f} ns; {b / a:.2f}"
                    for a, b in (nanoseconds(width, p) for p in (np.float32, np.float64))
                ),
            ]
            for width in (21, 51, 99, 201, 402, 999, 1998)
        ]
    print(*{(each["internal_api"], each.get("architecture")) for each in threadpool_info()})
    titles = [f"{name}: the kernel; syrk ÷ that" for name in ("float32", "float64")]
    print(markdown(pd.DataFrame(lines, columns=["terms", *titles])))
