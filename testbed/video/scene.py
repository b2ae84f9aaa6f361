"""The built-in moving scene, which has an exact picture at every position."""

from __future__ import annotations

from math import floor, pi, sin

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.video.picture import Disparity, Pixels, View
from testbed.video.scenery import Painter
from testbed.video.source import Size, Source

SIZE = (640, 480)
# How far the nearest things move from the first camera to the last, in picture heights.
_PARALLAX = 0.2


class Scene(Source):
    """Composites layers, each shifted by its own disparity."""

    reference_label = "the scene's exact picture at the requested position"

    def __init__(self, size: Size, cameras: int, frame_rate_hz: float) -> None:
        width, height = size
        super().__init__(size, (0.0, _PARALLAX * height / max(cameras - 1, 1)))
        self._middle, self._frame_rate_hz = (1 + cameras) / 2, frame_rate_hz
        self._layers = Painter(height, width / height, np.random.default_rng(3)).layers()

    def exact(self, frame: int, position: float) -> View:
        """Return what a camera at `position` would record."""
        width, height = self.size
        canvas, disparity = np.zeros((3, height, width), np.float32), np.zeros((height, width), np.float32)
        for layer in self._layers:
            phase = 2 * pi * frame / self._frame_rate_hz / layer.period_s
            left_px = (layer.left + layer.sway[0] * sin(phase)) * height
            top_px = round((layer.top + layer.sway[1] * sin(0.7 * phase + 1)) * height)
            rows = layer.nearness * np.float32(self.disparity_range_px[1])
            _composite(layer.planes, rows, left_px, top_px, float(position - self._middle), canvas, disparity)
        return View(position, _interleave(canvas), disparity)

    def _original(self, frame: int, camera: int) -> View:
        return self.exact(frame, camera)

    def _reference(self, frame: int, position: float) -> Pixels:
        return self.exact(frame, position).texture


@numba.njit(cache=True, nogil=True)
def _composite(
    planes: NDArray[np.float32],
    row_disparity: Disparity,
    left_px: float,
    top_px: int,
    offset: float,
    canvas: NDArray[np.float32],
    disparity: Disparity,
) -> None:
    height, width = disparity.shape
    for row in range(max(0, -top_px), min(planes.shape[1], height - top_px)):
        start = left_px - offset * row_disparity[row]
        whole = floor(start)
        before, after = np.float32(start - whole), np.float32(1 - start + whole)
        first, last = max(0, whole + 1), min(width, whole + planes.shape[2])
        if first >= last:
            continue
        opacity = planes[3, row, first - whole - 1 :]
        for channel in range(3):
            colour, line = (
                planes[channel, row, first - whole - 1 :],
                canvas[channel, top_px + row, first:last],
            )
            for x in range(len(line)):
                clear = np.float32(1) - before * opacity[x] - after * opacity[x + 1]
                line[x] = line[x] * clear + before * colour[x] + after * colour[x + 1]
        depths, here = disparity[top_px + row, first:last], row_disparity[row]
        for x in range(len(depths)):
            depths[x] = here if before * opacity[x] + after * opacity[x + 1] > 0.5 else depths[x]


@numba.njit(cache=True, nogil=True)
def _interleave(canvas: NDArray[np.float32]) -> Pixels:
    _, height, width = canvas.shape
    planes, texture = canvas.reshape(3, -1), np.empty(height * width * 3, np.uint8)
    for pixel in range(height * width):
        for channel in range(3):
            texture[3 * pixel + channel] = np.int32(planes[channel, pixel] + np.float32(0.5))
    return texture.reshape(height, width, 3)
