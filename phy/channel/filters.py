"""Echoes, filter droop and the resampling between two radios' clocks."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numba import njit

from phy.channel.arrays import Floats, Reals, Samples, Taps, floats, window

_BLOCK = 512
_PHASES = 1024
_REACH = 12  # the interpolator weighs this many samples on either side
_KAISER = 4.6
DROOP_EDGE_HZ = 10e6


@njit(inline="always")
def _accumulate(out: Floats, x: Floats, weights: Floats) -> None:
    """out[i] += Σ weights[k]·x[i + 2k]. Four weights a pass, so that stores do not set the pace."""
    whole = len(weights) - len(weights) % 4
    for k in range(0, whole, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        part = x[2 * k :]
        for i in range(len(out)):
            out[i] += a * part[i] + b * part[i + 2] + c * part[i + 4] + d * part[i + 6]
    for k in range(whole, len(weights)):
        a, part = weights[k], x[2 * k :]
        for i in range(len(out)):
            out[i] += a * part[i]


@njit(cache=True, nogil=True, fastmath=True)
def _convolve(x: Floats, real: Floats, imag: Floats, step: int, out: Floats) -> None:
    turned = np.empty(2 * (step + real.shape[1] - 1), np.float32)  # j·x
    for block in range(-(-len(out) // (2 * step))):
        part, source = out[2 * step * block : 2 * step * (block + 1)], x[2 * step * block :]
        for i in range(len(part) // 2 + real.shape[1] - 1):
            turned[2 * i], turned[2 * i + 1] = -source[2 * i + 1], source[2 * i]
        row = min(block, len(real) - 1)
        _accumulate(part, source, real[row])
        _accumulate(part, turned, imag[row])


@njit(cache=True, nogil=True, fastmath=True)
def _resample(x: Floats, first: float, ratio: float, step: int, bank: Floats, out: Floats) -> None:
    for start in range(0, len(out) // 2, step):
        part = out[2 * start : 2 * (start + step)]
        middle = (len(part) // 2 - 1) / 2
        position = first + (start + middle) * ratio - middle
        whole = int(position)
        phase = int((position - whole) * _PHASES + 0.5)
        _accumulate(part, x[2 * (whole - _REACH + 1) :], bank[phase])


def convolve(samples: Samples, taps: Taps, step: int = _BLOCK) -> Samples:
    """Filter `samples` (n + L - 1,) into (n,). Row r of `taps` (rows, L) serves outputs r·step onwards."""
    out = np.zeros(len(samples) - taps.shape[1] + 1, np.complex64)
    real, imag = (np.ascontiguousarray(part[:, ::-1], np.float32) for part in (taps.real, taps.imag))
    _convolve(floats(samples), real, imag, step, floats(out))
    return out


def steady_samples(change: float) -> int:
    """How long a filter may stand still while its phase moves `change` radians a sample: error -50 dB."""
    return 1 << int(math.log2(min(max(0.011 / max(abs(change), 1e-12), 4), _BLOCK)))


@cache
def _interpolators() -> Floats:
    """Windowed sincs (phases + 1, 2·reach), flat to 0.44 of the sample rate."""
    lag = np.arange(1 - _REACH, _REACH + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    taper = np.i0(_KAISER * np.sqrt(1 - (lag / _REACH) ** 2)) / np.i0(_KAISER)
    return np.asarray(np.sinc(lag) * taper, np.float32)


def resample(samples: Samples, first: float, ratio: float, count: int) -> Samples:
    """Read `samples` at positions first + n·ratio for n below `count`, with `ratio` near 1."""
    if ratio == 1 and first == int(first):
        return window(samples, int(first), int(first) + count)
    start = math.floor(first) - _REACH - 2
    source = window(samples, start, math.ceil(first + count * ratio) + _REACH + 2)
    out = np.zeros(count, np.complex64)
    step = steady_samples(math.pi * (ratio - 1))
    _resample(floats(source), float(first - start), float(ratio), step, _interpolators(), floats(out))
    return out


def droop_taps(droop_db: float, sample_rate_hz: float) -> Reals:
    """A response 1 - d·sin⁴(ω/2), level in mid-band and `droop_db` down at ±10 MHz."""
    if droop_db == 0:
        return np.ones(1)
    edge = math.sin(math.pi * min(DROOP_EDGE_HZ / sample_rate_hz, 0.5)) ** 4
    depth = (1 - 10 ** (-droop_db / 20)) / edge
    return np.asarray(np.array([0, 0, 1, 0, 0]) - depth * np.array([1, -4, 6, -4, 1]) / 16)


def frequency_response(taps: Taps, frequencies: Reals) -> Taps:
    """The response (..., F) of `taps` (..., L) at `frequencies` (F,), in units of the sample rate."""
    return np.asarray(taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]), frequencies)))
