"""Array types and views that the channel's kernels share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Taps = NDArray[np.complex128]
Floats = NDArray[np.float32]
Reals = NDArray[np.float64]


def floats(samples: Samples) -> Floats:
    """View contiguous `samples` (n,) as interleaved I and Q (2n,)."""
    return samples.view(np.float32)


def readable(samples: Samples) -> Floats:
    """`floats` of any array, read-only: a kernel then has one specialisation, whoever owns the memory."""
    values = floats(np.ascontiguousarray(samples, np.complex64))
    values.flags.writeable = False
    return values


def window(samples: Samples, start: int, stop: int) -> Samples:
    """samples[start:stop], with zeros wherever that reaches outside them. Not always a copy."""
    if start >= 0 and stop <= len(samples):
        return samples[start:stop]
    out = np.zeros(stop - start, np.complex64)
    first, last = max(start, 0), min(stop, len(samples))
    if first < last:
        out[first - start : last - start] = samples[first:last]
    return out
