"""Pictures as the package passes them around: BT.601 Y, Cb, Cr in video range, with disparity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[np.uint8]
Disparity = NDArray[np.float32]

BLACK = (16, 128, 128)
_FROM_RGB = np.array([[65.481, 128.553, 24.966], [-37.797, -74.203, 112.0], [112.0, -93.786, -18.214]]) / 255


@dataclass(frozen=True)
class View:
    """What one camera, real or virtual, sees at one instant."""

    position: float  # along the row of cameras, left to right
    texture: Pixels  # (height, width, 3)
    disparity: Disparity  # (height, width): pixels moved left for each unit of position; NaN if unknown


def from_rgb(rgb: NDArray[Any]) -> NDArray[np.float64]:
    """Convert (..., 3) RGB in 0 to 255 to unrounded Y, Cb, Cr."""
    return np.asarray(rgb @ _FROM_RGB.T + BLACK, np.float64)


def to_420(texture: Pixels) -> Pixels:
    """Pack (height, width, 3) as planar 4:2:0, (height * 3 / 2, width). Both sides must be even."""
    height, width, _ = texture.shape
    planes = np.empty((height * 3 // 2, width), np.uint8)
    _subsample(np.ascontiguousarray(texture), planes[:height], planes[height:].reshape(2, height // 2, -1))
    return planes


def from_420(planes: Pixels) -> Pixels:
    """Undo `to_420`, repeating each chroma sample so that a round trip changes nothing further."""
    planes = np.require(planes, np.uint8, ("C", "W"))
    height, width = planes.shape[0] * 2 // 3, planes.shape[1]
    texture = np.empty((height, width, 3), np.uint8)
    _repeat(planes[:height], planes[height:].reshape(2, height // 2, -1), texture)
    return texture


@numba.njit(cache=True, nogil=True)
def _subsample(texture: Pixels, luma: Pixels, chroma: Pixels) -> None:
    for y in range(luma.shape[0]):
        for x in range(luma.shape[1]):
            luma[y, x] = texture[y, x, 0]
    for c in range(2):
        for y in range(chroma.shape[1]):
            upper, lower = texture[2 * y], texture[2 * y + 1]
            for x in range(chroma.shape[2]):
                total = np.int32(upper[2 * x, c + 1]) + upper[2 * x + 1, c + 1]
                chroma[c, y, x] = (total + lower[2 * x, c + 1] + lower[2 * x + 1, c + 1] + 2) >> 2


@numba.njit(cache=True, nogil=True)
def _repeat(luma: Pixels, chroma: Pixels, texture: Pixels) -> None:
    for y in range(luma.shape[0]):
        for x in range(luma.shape[1]):
            texture[y, x, 0] = luma[y, x]
            texture[y, x, 1] = chroma[0, y >> 1, x >> 1]
            texture[y, x, 2] = chroma[1, y >> 1, x >> 1]
