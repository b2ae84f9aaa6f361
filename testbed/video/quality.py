"""PSNR and SSIM, on luma with a peak of 255, as video coding reports them."""

from __future__ import annotations

from dataclasses import dataclass
from math import log10

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.video.picture import Pixels

# What equal pictures score, so that means stay finite.
MAX_PSNR_DB = 100.0

_TAPS = 11
_WINDOW = np.exp(-((np.arange(_TAPS) - _TAPS // 2) ** 2) / (2 * 1.5**2))
_WINDOW = (_WINDOW / _WINDOW.sum()).astype(np.float32)


@dataclass(frozen=True)
class Quality:
    """What one user saw in one slot."""

    psnr_db: float  # from the mean squared error over the slot's frames, stalled ones included
    ssim: float
    frames: int  # shown in the slot
    stalls: int  # of those, how many repeated the last picture for want of a new one
    thumbnail: bytes | None  # JPEG, in the first slot and at the end of each GOP


def psnr_db(mean_squared_error: float) -> float:
    """Return the PSNR of 8-bit samples."""
    return min(10 * log10(255**2 / max(mean_squared_error, 1e-12)), MAX_PSNR_DB)


def compare(seen: Pixels, reference: Pixels) -> tuple[float, float]:
    """Return the mean squared error and the SSIM of two planes, (height, width), each 11 or more.

    SSIM has the usual Gaussian window of 11 by 11 with σ = 1.5, wherever it fits in the picture.
    """
    # Centred, so that single precision keeps the variances.
    first, second = (np.subtract(plane, 128, dtype=np.float32, order="C") for plane in (seen, reference))
    return float(np.square(first - second).mean(dtype=np.float64)), _ssim(first, second)


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _ssim(first: NDArray[np.float32], second: NDArray[np.float32]) -> float:
    rows, columns = first.shape[0] - _TAPS + 1, first.shape[1] - _TAPS + 1
    down, means = np.empty((4, first.shape[1]), np.float32), np.empty((4, columns), np.float32)
    c1, c2, two = np.float32((0.01 * 255) ** 2), np.float32((0.03 * 255) ** 2), np.float32(2)
    total = 0.0
    for y in range(rows):
        down[:] = 0
        for tap in range(_TAPS):
            _add_moments(first[y + tap], second[y + tap], _WINDOW[tap], down[0], down[1], down[2], down[3])
        for moment in range(4):
            line, mean = down[moment], means[moment]
            for x in range(columns):
                value = np.float32(0)
                for tap in range(_TAPS):
                    value += _WINDOW[tap] * line[x + tap]
                mean[x] = value
        for x in range(columns):
            a, b = means[0, x], means[1, x]
            structure = (two * (means[3, x] - a * b) + c2) / (means[2, x] - a * a - b * b + c2)
            a, b = a + np.float32(128), b + np.float32(128)
            total += structure * (two * a * b + c1) / (a * a + b * b + c1)
    return float(total / (rows * columns))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_moments(
    a: NDArray[np.float32],
    b: NDArray[np.float32],
    weight: np.float32,
    sum_a: NDArray[np.float32],
    sum_b: NDArray[np.float32],
    squares: NDArray[np.float32],
    products: NDArray[np.float32],
) -> None:
    for x in range(len(a)):
        first, second = a[x], b[x]
        sum_a[x] += weight * first
        sum_b[x] += weight * second
        squares[x] += weight * (first * first + second * second)
        products[x] += weight * first * second
