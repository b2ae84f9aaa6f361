"""The colours of rendering: fetching and blending two pictures, filling holes, softening outlines."""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.video.picture import Disparity, Pixels
from testbed.video.warp import HOLE

_PHASES, _TAPS = 32, 6
# A pixel's three channels ride in one integer, so that one multiplication filters them all.
_LANE = 21
_ONES = 1 + (1 << _LANE) + (1 << 2 * _LANE)
# The filter's negative lobes must not borrow from the next lane.
_BIAS = 256
_SEARCH_PX = 24
_DIRECTIONS = ((1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


def _lanczos() -> NDArray[np.int64]:
    """Return (phases * taps,), each phase summing to 1024."""
    distance = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    weights = np.sinc(distance) * np.sinc(distance / (_TAPS // 2))
    running = np.rint(1024 * np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True))
    return np.asarray(np.diff(running, prepend=0), np.int64).ravel()


_FILTER = _lanczos()


@numba.njit(cache=True, nogil=True, fastmath=True)
def blend(
    textures: tuple[Pixels, Pixels],
    warped: tuple[Disparity, Disparity],
    offsets: tuple[np.float32, np.float32],
    right_share: float,
    step: np.float32,
) -> Pixels:
    """Fetch each pixel through the warped maps: from both sides where they agree, else from the nearer."""
    height, width = warped[0].shape
    picture = np.empty((height, width * 3), np.uint8)
    rows, fetched = np.empty((2, width + _TAPS), np.int64), np.empty((2, width), np.int64)
    shared = round(256 * right_share)
    for y in range(height):
        for side in range(2):
            _pack(textures[side][y].reshape(-1), rows[side])
            _fetch(rows[side], warped[side][y], offsets[side], fetched[side])
        left, right, out = warped[0][y], warped[1][y], picture[y]
        for x in range(width):
            weight = 0 if left[x] > right[x] + step else 256 if right[x] > left[x] + step else shared
            mixed = fetched[0, x] * (256 - weight) + fetched[1, x] * weight + 512 * _ONES
            for channel in range(3):
                value = (mixed >> (channel * _LANE + 10) & 0x7FF) - _BIAS
                out[3 * x + channel] = min(max(value, 0), 255)
    return picture.reshape(height, width, 3)


@numba.njit(cache=True, nogil=True)
def _pack(line: Pixels, row: NDArray[np.int64]) -> None:
    width, lead = len(line) // 3, _TAPS // 2 - 1
    for x in range(width):
        red, green, blue = np.int64(line[3 * x]), np.int64(line[3 * x + 1]), np.int64(line[3 * x + 2])
        row[x + lead] = red | green << _LANE | blue << 2 * _LANE
    row[:lead] = row[lead]
    row[lead + width :] = row[lead + width - 1]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _fetch(row: NDArray[np.int64], warped: Disparity, offset: np.float32, out: NDArray[np.int64]) -> None:
    """Interpolate a packed row. Each lane of `out` is four times its biased value."""
    last = np.float32(len(out) - 1)
    for x in range(len(out)):
        source = min(max(np.float32(x) + offset * warped[x], np.float32(0)), last)
        out[x] = np.int32(source * np.float32(_PHASES) + np.float32(0.5))
    for x in range(len(out)):
        # Unsigned indices spare numba's test for negative ones.
        whole, phase = np.uint64(out[x] // _PHASES), np.uint64(out[x] % _PHASES * _TAPS)
        total = (1024 * _BIAS + 128) * _ONES
        for tap in range(_TAPS):
            total += _FILTER[phase + np.uint64(tap)] * row[whole + np.uint64(tap)]
        out[x] = total >> 8 & 0x1FFF * _ONES


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def fill_holes(picture: Pixels, disparity: Disparity, step: np.float32) -> Disparity:
    """Paint in place what neither side saw, from the background around it. Returns the filled map."""
    height, width = disparity.shape
    filled, found = disparity.copy(), np.empty((2 + len(_DIRECTIONS), 2), np.int64)
    for y in range(height):
        row, end = disparity[y], 0
        while end < width:
            start = end
            while end < width and row[end] == HOLE:
                end += 1
            for x in range(start, end):
                count = _surroundings(disparity, y, x, start - 1, end, found)
                farthest = np.inf if count else 0.0
                for index in range(count):
                    farthest = min(farthest, disparity[found[index, 0], found[index, 1]])
                filled[y, x] = farthest
                red = green = blue = total = 0.0
                for index in range(count):
                    v, u = found[index, 0], found[index, 1]
                    nearer = (disparity[v, u] - farthest) / step
                    weight = 1 / (np.sqrt((v - y) ** 2 + (u - x) ** 2) * (1 + nearer * nearer))
                    red += weight * picture[v, u, 0]
                    green += weight * picture[v, u, 1]
                    blue += weight * picture[v, u, 2]
                    total += weight
                if count:
                    for channel, value in enumerate((red, green, blue)):
                        picture[y, x, channel] = int(value / total + 0.5)
            end += 1
    return filled


@numba.njit(cache=True, nogil=True)
def _surroundings(
    disparity: Disparity, y: int, x: int, before: int, after: int, found: NDArray[np.int64]
) -> int:
    """List the first seen pixel in each of eight directions; `before` and `after` are those in the row."""
    height, width = disparity.shape
    count = 0
    for u in (before, after):
        if 0 <= u < width:
            found[count, 0], found[count, 1] = y, u
            count += 1
    for down, across in _DIRECTIONS:
        for distance in range(1, _SEARCH_PX):
            v, u = y + distance * down, x + distance * across
            if not (0 <= v < height and 0 <= u < width):
                break
            if disparity[v, u] != HOLE:
                found[count, 0], found[count, 1] = v, u
                count += 1
                break
    return count


@numba.njit(cache=True, nogil=True, fastmath=True)
def soften(picture: Pixels, disparity: Disparity, step: np.float32) -> Pixels:
    """Blur the pixels beside each step in depth, where warping cuts more sharply than a lens."""
    height, width = disparity.shape
    soft, spread = picture.copy(), np.zeros(width, np.float32)
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        above, here, below = disparity[up], disparity[y], disparity[down]
        for x in range(width - 2):
            a, b, c, d, e = above[x + 1], below[x + 1], here[x], here[x + 1], here[x + 2]
            spread[x] = max(a, b, c, d, e) - min(a, b, c, d, e)
        for x in range(width - 2):
            if spread[x] > step:
                for channel in range(3):
                    total = np.int64(12)
                    for v, weight in ((up, 1), (y, 4), (down, 1)):
                        sides = np.int64(picture[v, x, channel]) + np.int64(picture[v, x + 2, channel])
                        total += weight * (sides + 2 * np.int64(picture[v, x + 1, channel]))
                    soft[y, x + 1, channel] = total // 24
    return soft
