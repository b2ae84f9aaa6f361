"""Measures each subcarrier's gain and noise from a sounding burst."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from phy.demodulate import LONG_SYMBOLS, TRAINING_ROWS, is_clipped, retune, spectra
from phy.estimate import NOISE_FLOOR, Fit, fit_response, pool_noise, smooth_response, unbiased_power
from phy.header import Kind, Tag
from phy.listener import Frame, Listener
from phy.training import sounding_points
from phy.transmit import sounding_amplitude
from phy.waveform import QUIET_SYMBOLS, SOUNDING_SYMBOLS, Complexes, Floats, Indices, Waveform

_HIGHEST_CEILING_DB = 60.0


@dataclass(frozen=True)
class ChannelEstimate:
    """A data subcarrier with power p has 1/SINR = noise_w/(p·gain) + distortion."""

    response: Complexes  # (N,) with an arbitrary common phase and delay
    gains: Floats  # (N,) unbiased power gains
    noise_w: Floats  # (N,) heard while the transmitter was silent
    snr_ceiling_db: float | None  # from `distortion`; None unless that stands out by four deviations
    cfo_hz: float
    clipped: bool
    distortion: float = 0.0  # unbiased, so it may be negative; average it over soundings
    distortion_std: float = 0.0


class SoundingReceiver(Listener):
    """Waits for the sounding burst with `tag`, sent at `power_w`. A damaged copy is passed over."""

    def __init__(self, waveform: Waveform, tag: Tag, power_w: float) -> None:
        super().__init__(waveform, tag, Kind.SOUNDING, SOUNDING_SYMBOLS + QUIET_SYMBOLS - 1)
        self._amplitude = sounding_amplitude(waveform, power_w)
        self._estimate: ChannelEstimate | None = None

    @property
    def done(self) -> bool:
        return self._estimate is not None

    def feed(self, samples: ArrayLike) -> ChannelEstimate | None:
        """Take the next `samples` (n,), and return the estimate once there is one."""
        self._push(samples)
        return self._estimate

    def _wants(self, frame: int) -> bool:
        return frame == 0

    def _take(self, frame: Frame) -> bool:
        self._estimate = _measure(self._waveform, frame, self._offsets, self._amplitude)
        return self.done


def _measure(waveform: Waveform, frame: Frame, offsets: Indices, amplitude: float) -> ChannelEstimate | None:
    size, used, x = waveform.fft_size, waveform.used_subcarriers, frame.samples
    loud = offsets[: TRAINING_ROWS + SOUNDING_SYMBOLS]
    tuning, _ = retune(x, waveform, frame.tuning, SOUNDING_SYMBOLS)
    # One symbol is left for the echoes to die.
    quiet = np.arange(offsets[loud.size + 1], x.size - tuning.first - size + 1, size)
    silence = x[tuning.first + quiet[0] :]
    settled = replace(tuning, dc=complex(silence.mean(dtype=np.complex128)))
    sent = np.concatenate([frame.training_points(waveform), sounding_points(waveform)])
    rows = spectra(x, size, settled, np.concatenate([loud, quiet]))[:, used]
    measured = np.mean(np.abs(rows[loud.size :]) ** 2, axis=0, dtype=np.float64)
    fit, turn, gains = _fit_steadily(rows[: loud.size] * sent.conj(), loud, used)
    draws = quiet.size
    if np.median(measured) > 2 * np.median(fit.residual) + NOISE_FLOOR:
        return None  # samples were lost, and something else lies where the silence should
    if gains.min() < 0.5 * np.median(gains[:TRAINING_ROWS]):
        return None
    floor = NOISE_FLOOR / used.size
    noise, residual = pool_noise(measured, draws, floor), pool_noise(fit.residual, loud.size - 1, floor)
    response, variance = smooth_response(waveform, fit.response, residual / fit.energy)
    power = unbiased_power(response, variance)
    distortion, deviation = _distortion(power, noise, draws, fit.residual, loud.size - 1)
    stands_out = distortion > max(4 * deviation, 10 ** (-_HIGHEST_CEILING_DB / 10))
    data, unit = waveform.data_columns, tuning.scale * amplitude
    return ChannelEstimate(
        response=response[data] / unit,
        gains=power[data] / unit**2,
        noise_w=noise[data] / tuning.scale**2,
        snr_ceiling_db=-10 * math.log10(distortion) if stands_out else None,
        cfo_hz=(tuning.omega + turn) * waveform.sample_rate_hz / (2 * math.pi),
        clipped=is_clipped(x[LONG_SYMBOLS * size :]),
        distortion=distortion,
        distortion_std=deviation,
    )


def _fit_steadily(rows: Complexes, offsets: Indices, subcarriers: Indices) -> tuple[Fit, float, Floats]:
    """Fit `rows` (symbols, used), heard over sent, after taking out the carrier's and the clock's drift.

    Also returns the carrier's turn a sample, and each symbol's gain against the fit.
    """
    times = offsets - offsets.mean()
    # The first guess needs no phase to stay small; the second step is least squares.
    turn = float(
        np.angle(np.vdot(rows[TRAINING_ROWS:-4], rows[TRAINING_ROWS + 4 :])) / (times[-1] - times[-5])
    )
    rows = rows * np.exp(-1j * turn * times)[:, None]
    response = rows.mean(axis=0)
    weights = np.abs(response) ** 2 + 1e-300
    turns = (times @ rows * response.conj()).imag / (times @ times) / weights
    weights /= np.maximum(spread := rows.var(axis=0), np.median(spread) + 1e-300)
    middle = float(weights @ subcarriers / weights.sum())
    levers = subcarriers - middle
    slope = (weights * levers) @ turns / ((weights * levers) @ levers + 1e-300)
    extra = float(weights @ turns / weights.sum())
    rows *= np.exp(-1j * np.outer(times, extra + slope * levers))
    fit = fit_response(rows, np.ones_like(rows))
    gains = (rows @ (fit.response.conj() / np.maximum(spread, np.median(spread) * 4 + 1e-300))).real
    return fit, turn + extra - slope * middle, gains


def _distortion(
    power: Floats, noise: Floats, noise_draws: int, residual: Floats, residual_draws: int
) -> tuple[float, float]:
    """The share of the signal's power by which the residual exceeds the noise, and its deviation."""
    rough = max(float(np.median(residual - noise) / np.mean(power)), 0.0)
    expected = noise + rough * np.mean(power)
    weights = power / expected**2
    total = float(weights @ power) + 1e-300
    variance = weights**2 @ (expected**2 / residual_draws + noise**2 / noise_draws)
    return float(weights @ (residual - noise)) / total, math.sqrt(variance) / total
