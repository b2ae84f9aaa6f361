"""Map a stream of bits to QAM points, and points back to soft bits.

The stream runs through the subcarriers of one OFDM symbol, I before Q and least reliable bit first, and
then on to the next symbol.
"""

from functools import cache

import numpy as np
from numba import njit
from numpy.typing import NDArray

from phy.coding import simd
from phy.coding.constellations import AXIS_AMPLITUDE, AXIS_BITS, MAX_AXIS_BITS, axis_levels, gray_labels
from phy.coding.ldpc import LLR_LIMIT, LLR_UNIT, Indices, Int16s
from phy.coding.simd import LANES, LINE_LANES

Floats = NDArray[np.float32]

_SPAN = 2.5  # the demapper's cells cover ± this on a unit-power axis; the outermost extend beyond
_CELLS_PER_LEVEL = 16
_ROW = 2 * LINE_LANES
_LARGEST = np.float32(1e6)  # a larger coordinate is no measurement
_LEAST_NOISE = 1e-12


@cache
def _levels_by_label() -> Floats:
    """Flat; an axis of m bits has the level of each label from index 2**m on."""
    table = np.zeros(2 << MAX_AXIS_BITS, np.float32)
    for size in range(1, MAX_AXIS_BITS + 1):
        table[2**size + gray_labels(size)] = axis_levels(size)
    return table


@cache
def _metric_lines() -> Floats:
    """Flat rows of 8 slopes and 8 intercepts; an axis of m bits has its cells from row 16 * 2**m on.

    A bit's max-log metric, the squared distance to the nearest 1 less that to the nearest 0, is piecewise
    linear in the coordinate. Each cell holds the chord across it.
    """
    table = np.zeros((_CELLS_PER_LEVEL * 2 << MAX_AXIS_BITS, 2, LINE_LANES), np.float32)
    for size in range(1, MAX_AXIS_BITS + 1):
        cells = _CELLS_PER_LEVEL << size
        ends = np.linspace(-_SPAN, _SPAN, cells + 1)
        squares = (ends[:, None] - axis_levels(size)) ** 2
        for bit in range(size):
            one = (gray_labels(size) >> bit) & 1 == 1
            metric = squares[:, one].min(axis=1) - squares[:, ~one].min(axis=1)
            slope = np.diff(metric) / np.diff(ends)
            table[cells : 2 * cells, :, bit] = np.column_stack([slope, metric[:-1] - slope * ends[:-1]])
    return table.ravel()


def map_bits(stream: Int16s, bits: Indices, symbols: int) -> NDArray[np.complex64]:
    """(symbols, n) points from bits 0 and -1. The stream must be readable for 96 values past its last bit."""
    points = np.empty((symbols, bits.size), np.complex64)
    _map(stream, bits, _levels_by_label(), points.view(np.float32))
    return points


def demap(points: NDArray[np.complex64], noise_var: Floats, bits: Indices) -> Int16s:
    """Max-log soft bits, positive for 0, with 96 values of padding; 0 where a point or noise is unusable."""
    soft = np.empty(len(points) * int(bits.sum()) + LANES, np.int16)
    _demap(points.view(np.float32), noise_var, bits, _metric_lines(), soft)
    return soft


@njit(cache=True, nogil=True)
def _map(stream: Int16s, bits: Indices, levels: Floats, axes: Floats) -> None:
    packed = np.zeros(stream.size // 8 + 2, np.uint8)
    for start in range(0, stream.size - LANES + 1, LANES):
        simd.store_signs(packed, start // 8, simd.load(stream, start))
    width, lane = bits.sum(), 0
    for axis in range(2 * bits.size):
        size = AXIS_BITS[bits[axis // 2], axis % 2]
        amplitude, count = AXIS_AMPLITUDE[bits[axis // 2], axis % 2], 1 << size
        for symbol in range(len(axes)):
            at = symbol * width + lane
            pair = np.intp(packed[np.uintp(at >> 3)]) | np.intp(packed[np.uintp((at >> 3) + 1)]) << 8
            label = (pair >> (at & 7)) & (count - 1)
            axes[symbol, axis] = amplitude * levels[np.uintp(count + label)]
        lane += size


@njit(cache=True, nogil=True, error_model="numpy")
def _demap(axes: Floats, noise_var: Floats, bits: Indices, lines: Floats, soft: Int16s) -> None:
    count = 2 * bits.size
    sizes, cells, rows = np.empty(count, np.uint32), np.empty(count, np.int32), np.empty(count, np.uint32)
    scales, gains = np.empty(count, np.float32), np.empty(count, np.float32)
    xs, weights = np.empty(count, np.float32), np.empty(count, np.float32)
    for axis in range(count):
        amplitude, noise = AXIS_AMPLITUDE[bits[axis // 2], axis % 2], noise_var[axis // 2]
        sizes[axis], scales[axis] = AXIS_BITS[bits[axis // 2], axis % 2], 1 / amplitude
        cells[axis] = _CELLS_PER_LEVEL << sizes[axis]
        gains[axis] = LLR_UNIT * amplitude**2 / (noise + _LEAST_NOISE) if noise >= 0 else 0
    at = 0
    for symbol in range(len(axes)):
        # Two loops, so that the first is vectorised across the axes and the second across an axis's bits.
        for axis in range(count):
            x, gain = axes[symbol, axis] * scales[axis], gains[axis]
            usable = abs(x) < _LARGEST
            xs[axis], weights[axis] = x if usable else np.float32(0), gain if usable else np.float32(0)
            rows[axis] = _row(xs[axis], cells[axis])
        for axis in range(count):
            # Writes 8 values; the next axis overwrites those that this one has no bits for.
            simd.store_lines(soft, at, lines, rows[axis], xs[axis], weights[axis], LLR_LIMIT)
            at += sizes[axis]


@njit(inline="always")
def _row(x: np.float32, cells: np.int32) -> np.int32:
    """Where in `_metric_lines` the cell around x starts."""
    place = x * np.float32(0.5 / _SPAN) + np.float32(1.5)
    place = place if place > np.float32(1) else np.float32(1)
    place = place if place < np.float32(1.9999) else np.float32(1.9999)
    return np.int32(np.int32(place * np.float32(cells)) * _ROW)
