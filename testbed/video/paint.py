"""The colours of rendering: fetching and blending two pictures, filling holes, softening outlines."""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.video.picture import Disparity, Pixels
from testbed.video.warp import HOLE

Floats = NDArray[np.float32]
Words = NDArray[np.uint32]

# Cubic convolution's free parameter: sharper than Catmull-Rom's -0.5, and nearer to a windowed sinc.
_SHARPNESS = np.float32(-0.75)
_SEARCH_PX = 16
_DIRECTIONS = ((1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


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
    picture, colours = np.empty((height, width * 3), np.uint8), np.empty((2, 3, width), np.float32)
    row, windows = np.empty(width + 3, np.uint32), np.empty(4 * width, np.uint32)
    wholes, parts = np.empty(width, np.uint32), np.empty(width, np.float32)
    zero, one, shared = np.float32(0), np.float32(1), np.float32(right_share)
    for y in range(height):
        for side in range(2):
            _pack(textures[side][y].reshape(-1), row)
            _gather(row, warped[side][y], offsets[side], wholes, parts, windows)
            _interpolate(windows, parts, colours[side, 0], colours[side, 1], colours[side, 2])
        left, right, out = warped[0][y], warped[1][y], picture[y]
        for x in range(width):
            weight = zero if left[x] > right[x] + step else one if right[x] > left[x] + step else shared
            for channel in range(3):
                first, second = colours[0, channel, x], colours[1, channel, x]
                value = first + weight * (second - first) + np.float32(0.5)
                out[3 * x + channel] = np.int32(min(max(value, zero), np.float32(255)))
    return picture.reshape(height, width, 3)


@numba.njit(cache=True, nogil=True)
def _pack(line: Pixels, row: Words) -> None:
    """Put each pixel in one word, and repeat the ends for the filter."""
    for x in range(len(line) // 3):
        row[x + 1] = (
            np.uint32(line[3 * x]) | np.uint32(line[3 * x + 1]) << 8 | np.uint32(line[3 * x + 2]) << 16
        )
    row[0], row[-2], row[-1] = row[1], row[-3], row[-3]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _gather(
    row: Words, warped: Disparity, offset: np.float32, wholes: Words, parts: Floats, windows: Words
) -> None:
    """Copy out the four pixels around each source position, so that the arithmetic can be vectorised."""
    last = np.float32(len(warped) - 1)
    for x in range(len(warped)):
        source = min(max(np.float32(np.int32(x)) + offset * warped[x], np.float32(0)), last)
        wholes[x], parts[x] = np.int32(source), source - np.floor(source)
    for x in range(len(warped)):
        at = wholes[x]
        a, b, c, d = row[at], row[at + 1], row[at + 2], row[at + 3]
        windows[4 * x], windows[4 * x + 1], windows[4 * x + 2], windows[4 * x + 3] = a, b, c, d


@numba.njit(cache=True, nogil=True, fastmath=True)
def _interpolate(windows: Words, parts: Floats, red: Floats, green: Floats, blue: Floats) -> None:
    one, two = np.float32(1), np.float32(2)
    for x in range(len(parts)):
        t, s = parts[x], one - parts[x]
        before, after = _SHARPNESS * t * s * s, _SHARPNESS * s * t * t
        weights = (before, s * s * (one + two * t) - after, t * t * (one + two * s) - before, after)
        r = g = b = np.float32(0)
        for tap in range(4):
            word = windows[4 * x + tap]
            r += weights[tap] * np.float32(np.int32(word & 255))
            g += weights[tap] * np.float32(np.int32(word >> 8 & 255))
            b += weights[tap] * np.float32(np.int32(word >> 16))
        red[x], green[x], blue[x] = r, g, b


def fill_holes(picture: Pixels, disparity: Disparity, step: np.float32) -> None:
    """Fill in place what neither side saw, from the background around it."""
    holes = np.flatnonzero(disparity == HOLE)
    sources = _surroundings(disparity.reshape(-1), disparity.shape[1], holes)
    _average(picture.reshape(-1, 3), disparity.reshape(-1), holes, *sources, step)


@numba.njit(cache=True, nogil=True)
def _surroundings(disparity: Disparity, width: int, holes: NDArray[np.intp]) -> tuple[Words, Floats]:
    """Return the first seen pixel in eight directions from each hole, and 1/distance (0 if there is none)."""
    pixels, closeness = np.zeros((len(holes), 8), np.uint32), np.zeros((len(holes), 8), np.float32)
    before = after = -1
    for index, hole in enumerate(holes):
        x = hole % width
        if hole >= after:
            before, after = hole - 1, hole
            while after < hole - x + width and disparity[after] == HOLE:
                after += 1
        for way, pixel in enumerate((before, after)):
            if hole - x <= pixel < hole - x + width:
                pixels[index, way], closeness[index, way] = pixel, 1 / abs(pixel - hole)
        for way, (down, across) in enumerate(_DIRECTIONS):
            for distance in range(1, _SEARCH_PX):
                pixel = hole + distance * (down * width + across)
                if not (0 <= pixel < len(disparity) and 0 <= x + distance * across < width):
                    break
                if disparity[pixel] != HOLE:
                    pixels[index, way + 2] = pixel
                    closeness[index, way + 2] = (0.5**0.5 if across else 1) / distance
                    break
    return pixels, closeness


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _average(
    colours: Pixels,
    disparity: Disparity,
    holes: NDArray[np.intp],
    pixels: Words,
    closeness: Floats,
    step: np.float32,
) -> None:
    for index, hole in enumerate(holes):
        farthest = -float(HOLE)
        for way in range(8):
            if closeness[index, way]:
                farthest = min(farthest, disparity[pixels[index, way]])
        red = green = blue = total = 0.0
        for way in range(8):
            if closeness[index, way]:
                pixel = pixels[index, way]
                weight = closeness[index, way] / (1 + ((disparity[pixel] - farthest) / step) ** 2)
                red += weight * colours[pixel, 0]
                green += weight * colours[pixel, 1]
                blue += weight * colours[pixel, 2]
                total += weight
        disparity[hole] = farthest if total else 0
        if total:
            for channel, value in enumerate((red, green, blue)):
                colours[hole, channel] = int(value / total + 0.5)


def soften(picture: Pixels, disparity: Disparity, step: np.float32) -> None:
    """Blur in place beside each step in depth, where warping cuts more sharply than a lens."""
    _blur(picture.reshape(-1, 3), disparity.shape[1], np.flatnonzero(_outlines(disparity, step)))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _outlines(disparity: Disparity, step: np.float32) -> NDArray[np.bool_]:
    height, width = disparity.shape
    marks = np.zeros((height, width), np.bool_)
    for y in range(1, height - 1):
        above, here, below, out = disparity[y - 1], disparity[y], disparity[y + 1], marks[y]
        for x in range(width - 2):
            a, b, c, d, e = above[x + 1], below[x + 1], here[x], here[x + 1], here[x + 2]
            out[x + 1] = max(max(a, b), max(max(c, d), e)) - min(min(a, b), min(min(c, d), e)) > step
    return marks


@numba.njit(cache=True, nogil=True)
def _blur(colours: Pixels, width: int, pixels: NDArray[np.intp]) -> None:
    """Weights of 1, 2, 1 along the row, in which the warp has cut, and 1, 4, 1 across it."""
    blurred, one = np.empty((len(pixels), 3), np.uint8), np.uint64(1)
    for index, pixel in enumerate(pixels):
        for channel in range(3):
            total = np.int64(12)
            for down in range(-1, 2):
                at = np.uint64(pixel + down * width)
                sides = np.int64(colours[at - one, channel]) + np.int64(colours[at + one, channel])
                total += (1 if down else 4) * (sides + 2 * np.int64(colours[at, channel]))
            blurred[index, channel] = total // 24
    for index, pixel in enumerate(pixels):
        for channel in range(3):
            colours[pixel, channel] = blurred[index, channel]
