"""Channel and noise from known symbols, each averaged over frequency as far as the evidence allows."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import lapack

from phy.waveform import Complexes, Floats, Indices, Waveform

NOISE_FLOOR = 1e-10  # of the signal on a subcarrier: float32 samples hold no more
_STEP_COST = 7.0  # the log-likelihood that a step in the noise must earn
_TAP_THRESHOLD = 2.5  # times its noise
_OUTLIER = 10.0  # times its noise: a subcarrier this far from the smooth fit keeps its own value
_DELAYS = 128


@dataclass(frozen=True)
class Fit:
    """The least-squares channel of each subcarrier on its own. All arrays are (n,)."""

    response: Complexes
    energy: Floats  # of the known points; the response's variance is the noise over this
    residual: Floats  # the mean square of what the response leaves unexplained, unbiased


def fit_response(heard: NDArray[np.complexfloating], sent: NDArray[np.complexfloating]) -> Fit:
    """Fit `heard` (rows, n) as `sent` (rows, n) times one gain a column, from at least two rows."""
    return Fit(*_regress(*(np.ascontiguousarray(rows, np.complex128) for rows in (heard, sent))))


def pool_noise(measured: Floats, draws: float, floor: float) -> Floats:
    """(n,) noise from `measured` (n,), each the mean of `draws` squares.

    Neighbours share one mean unless a step is clearly there. White noise so gets a single figure,
    while an interferer, its skirts or a filter's edge keep their own.
    """
    return _pool(np.maximum(measured, max(floor, 1e-300), dtype=np.float64), float(draws))


def smooth_response(waveform: Waveform, raw: Complexes, variance: Floats) -> tuple[Complexes, Floats]:
    """Wiener-filter `raw` (used,), whose errors have `variance` (used,), by its own delay profile.

    A channel with few paths loses most of its noise; a rough one stays as it was measured.
    Returns the response and, roughly, its remaining variance.
    """
    subcarriers = waveform.used_subcarriers
    matrix, kept = _covariance(raw, variance, subcarriers, _delay_basis(waveform.edge))
    # The matrix is Hermitian, so its transpose is its conjugate in the order that LAPACK reads.
    _, solution, failed = lapack.zposv(matrix.T, raw.conj(), lower=1, overwrite_a=1)
    if failed:
        return raw, variance
    return _restore_detail(raw, variance * solution.conj(), variance, kept)


def unbiased_power(response: Complexes, variance: Floats) -> Floats:
    """(n,) |response|² less what its error adds, and never negative."""
    power = response.real**2 + response.imag**2
    return np.maximum(power - variance, 0.01 * power)


@lru_cache(maxsize=4)
def _delay_basis(edge: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(2 * edge + 1), np.arange(_DELAYS)) / _DELAYS))


@njit(cache=True, nogil=True, fastmath=True)
def _regress(heard: Complexes, sent: Complexes) -> tuple[Complexes, Floats, Floats]:
    rows, columns = heard.shape
    response, energy, residual = np.zeros(columns, np.complex128), np.zeros(columns), np.zeros(columns)
    for row in range(rows):
        for at in range(columns):
            response[at] += heard[row, at] * sent[row, at].conjugate()
            energy[at] += sent[row, at].real ** 2 + sent[row, at].imag ** 2
    for at in range(columns):
        response[at] *= 1 / max(energy[at], 1e-300)
    for row in range(rows):
        for at in range(columns):
            error = heard[row, at] - response[at] * sent[row, at]
            residual[at] += (error.real**2 + error.imag**2) / (rows - 1)
    return response, energy, residual


@njit(cache=True, nogil=True, fastmath=True)
def _pool(measured: Floats, draws: float) -> Floats:
    """The likeliest piecewise-constant level, by dynamic programming over the last step's place."""
    count = measured.size
    cost, begins, out = np.zeros(count + 1), np.zeros(count + 1, np.int64), np.empty(count)
    for end in range(1, count + 1):
        total, cost[end] = 0.0, 1e300
        for begin in range(end - 1, -1, -1):
            total += measured[begin]
            trial = cost[begin] + draws * (end - begin) * math.log(total / (end - begin)) + _STEP_COST
            if trial < cost[end]:
                cost[end], begins[end] = trial, begin
    end = count
    while end:
        begin, total = begins[end], 0.0
        for at in range(begin, end):
            total += measured[at]
        for at in range(begin, end):
            out[at] = total / (end - begin)
        end = begin
    return out


@njit(cache=True, nogil=True, fastmath=True)
def _covariance(
    raw: Complexes, variance: Floats, subcarriers: Indices, basis: Complexes
) -> tuple[Complexes, float]:
    """The covariance (used, used) of `raw` by its delay profile, and the share of noise that passes."""
    width, half = len(basis), raw.size // 2
    taps, weight, square, noise = np.zeros(_DELAYS, np.complex128), 0.0, 0.0, 0.0
    for row in range(width):
        window = math.sin(math.pi * (row + 1) / (width + 1)) ** 2
        at = row - (row > half)
        value = window * (_across_dc(raw) if row == half else raw[at])
        weight, square, noise = weight + window, square + window**2, noise + window**2 * variance[at]
        for delay in range(_DELAYS):
            taps[delay] += value * basis[row, delay]
    profile, kept = np.empty(_DELAYS), 0.0
    for delay in range(_DELAYS):
        excess = max(taps[delay].real ** 2 + taps[delay].imag ** 2 - _TAP_THRESHOLD * noise, 0.0)
        profile[delay] = excess / (square * _DELAYS)
        kept += (excess / (excess + noise)) ** 2 / _DELAYS
    lags = np.empty(2 * width - 1, np.complex128)
    for lag in range(width):
        total = 0j
        for delay in range(_DELAYS):
            total += profile[delay] * basis[lag, delay]
        lags[width - 1 - lag], lags[width - 1 + lag] = total, total.conjugate()
    matrix = np.empty((raw.size, raw.size), np.complex128)
    for row in range(raw.size):
        for column in range(raw.size):
            matrix[row, column] = lags[np.uintp(width - 1 + subcarriers[row] - subcarriers[column])]
        matrix[row, row] += variance[row]
    return matrix, kept


@njit(cache=True, nogil=True)
def _across_dc(raw: Complexes) -> complex:
    """The response at the DC null. A hole there would spread over every delay."""
    half, step, value = raw.size // 2, 0j, 0j
    for at in range(1, raw.size):
        if at != half:
            step += raw[at] * raw[at - 1].conjugate()
    for at, weight in enumerate((0.8, -0.4, 4 / 35, -1 / 70)):  # Lagrange, on eight points
        turn = cmath.rect(1.0, cmath.phase(step) * (at + 1))
        value += weight * (raw[half + at] * turn.conjugate() + raw[half - 1 - at] * turn)
    return value


@njit(cache=True, nogil=True)
def _restore_detail(
    raw: Complexes, removed: Complexes, variance: Floats, kept: float
) -> tuple[Complexes, Floats]:
    """Subtract from `raw` only so much of `removed` as noise can account for."""
    response, left, sizes = np.empty(raw.size, np.complex128), np.empty(raw.size), np.empty(raw.size)
    mean = 0.0
    for at in range(raw.size):
        sizes[at] = (removed[at].real ** 2 + removed[at].imag ** 2) / variance[at]
        mean += min(sizes[at], _OUTLIER) / raw.size
    share = 1.3 / max(mean, 1.3)
    for at in range(raw.size):
        own = share * _OUTLIER / sizes[at] if sizes[at] > _OUTLIER else share
        response[at] = raw[at] - own * removed[at]
        left[at] = variance[at] * (kept + (1 - kept) * (1 - own) ** 2)
    return response, left
