"""A long column's share of a `Fingerprint`, compiled."""

from __future__ import annotations

import numpy as np

from dsub.compiling import Array, compiled


@compiled
def weighted_hashes(bits: Array, powers: Array) -> Array:
    """Σ hash · power, modulo 2⁶⁴, with the hash that `layout.py` gives a number's bits."""
    total = np.uint64(0)
    for i in range(len(bits)):
        total += (bits[i] ^ (bits[i] >> np.uint64(32))) * powers[i]
    return total
