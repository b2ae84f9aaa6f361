"""The geometry of rendering: cleaning disparity maps and moving them to another position."""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.video.picture import Disparity

# Marks a pixel on which nothing has landed. It is farther than any real disparity.
HOLE = np.float32(-1e9)
# No picture is this wide: a larger value can only mean "unknown".
_LARGEST_PX = 1e6
# How far a surface reaches past its last pixel, which `widen` has already moved out by one.
_OVERHANG_PX = np.float32(0.125)


def fill_unknown(disparity: Disparity) -> Disparity:
    """Replace NaN in (height, width) from the farther side, since it mostly marks hidden background."""
    values = np.require(disparity, np.float32, ("C", "W"))
    if values.min() > -_LARGEST_PX and values.max() < _LARGEST_PX:
        return values
    values = values.copy()
    if not _fill_rows(values):
        columns = np.ascontiguousarray(values.T)
        values = np.ascontiguousarray(columns.T) if _fill_rows(columns) else np.zeros_like(values)
    return values


@numba.njit(cache=True, nogil=True)
def _fill_rows(values: Disparity) -> bool:
    """Fill in place, and say whether every row had something to fill from."""
    height, width = values.shape
    complete = True
    for y in range(height):
        row, unknown = values[y], 0
        for x in range(width):
            unknown += not abs(row[x]) < _LARGEST_PX
        x = 0
        while unknown:
            start = x
            while x < width and not abs(row[np.uint64(x)]) < _LARGEST_PX:
                x += 1
            if x - start == width:
                complete = False
            elif x > start:
                row[start:x] = min(row[start - 1] if start else np.inf, row[x] if x < width else np.inf)
            unknown -= x - start
            x += 1
    return complete


@numba.njit(cache=True, nogil=True, fastmath=True)
def widen(disparity: Disparity, step: np.float32, wide: Disparity) -> Disparity:
    """Grow near things by a pixel at each step in depth, so that their blurred rims move with them."""
    height, width = disparity.shape
    row = np.empty(width + 2, np.float32)
    for y in range(height):
        above, here, below, out = (
            disparity[max(y - 1, 0)],
            disparity[y],
            disparity[min(y + 1, height - 1)],
            wide[y],
        )
        row[0], row[-1] = here[0], here[-1]
        for x in range(width):
            row[x + 1] = here[x]
        for x in range(width):
            nearest = max(max(above[x], below[x]), max(row[x], row[x + 2]))
            out[x] = nearest if nearest > here[x] + step else here[x]
    return wide


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def warp(disparity: Disparity, offset: np.float32, step: np.float32, warped: Disparity) -> Disparity:
    """Fill `warped` with the map seen from `offset` to the right, with HOLE where this one saw nothing.

    Neighbours that differ by `step` at most are one surface, which stretches without cracks.
    """
    height, width = disparity.shape
    row = np.empty(width + 2, np.float32)
    # One spare place takes the segments that cover no pixel, which is cheaper than a branch.
    out = np.empty(width + 1, np.float32)
    firsts, ends = np.empty(width, np.uint32), np.empty(width, np.uint32)
    values, slopes = np.empty(width, np.float32), np.empty(width, np.float32)
    row[0] = row[-1] = out[-1] = HOLE
    for y in range(height):
        for x in range(width):
            row[x + 1], out[x] = disparity[y, x], HOLE
        _segments(row, offset, step, firsts, ends, values, slopes)
        for x in range(width):
            first, end = firsts[x], ends[x]
            out[first] = max(out[first], values[x])
            if end > first + 1:
                for target in range(first + 1, end):
                    out[target] = max(out[target], values[x] + slopes[x] * np.float32(target - first))
        for x in range(width):
            warped[y, x] = out[x]
    return warped


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _segments(
    row: Disparity,
    offset: np.float32,
    step: np.float32,
    firsts: NDArray[np.uint32],
    ends: NDArray[np.uint32],
    values: Disparity,
    slopes: Disparity,
) -> None:
    """For each pixel of a padded row: the targets up to the next pixel's, and the disparity along them."""
    zero, width = np.float32(0), np.float32(len(firsts))
    for x in range(len(firsts)):
        before, here, after = row[x], row[x + 1], row[x + 2]
        start, joined = np.float32(np.int32(x)) - offset * here, abs(after - here) <= step
        stop = np.float32(np.int32(x + 1)) - offset * after if joined else start + _OVERHANG_PX
        first = max(np.ceil(start if abs(here - before) <= step else start - _OVERHANG_PX), zero)
        end = max(min(np.ceil(stop), width), zero)
        slope = (after - here if joined else zero) / max(stop - start, np.float32(1e-3))
        firsts[x], ends[x] = np.int32(first if first < end else width), np.int32(end)
        values[x], slopes[x] = here + slope * max(first - start, zero), slope
