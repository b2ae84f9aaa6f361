"""Turns one data frame into equalised points: training, then pilots, then each view's subcarriers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from phy import tracking
from phy.demodulate import TRAINING_ROWS, retune, spectra
from phy.estimate import NOISE_FLOOR, fit_response, pool_noise, smooth_response
from phy.layout import BurstLayout
from phy.listener import Frame
from phy.plan import SlotPlan
from phy.training import pilot_points
from phy.waveform import Complexes, Floats, Indices, Samples

_MAX_TURN = 0.01  # radians a symbol: more leaks into neighbouring subcarriers above -57 dB
_MIN_TRACKED = 2


@dataclass(frozen=True)
class Demodulated:
    """A frame after the FFT, with all that equalising it needs."""

    rows: Samples  # (symbols, fft_size)
    subcarriers: Indices  # (N,)
    gain: Complexes  # (N,) from a unit point to `rows`, at time 0
    noise: Floats  # (N,) in the unit of `rows`, squared
    common: Samples  # (symbols,) undoes the phase; zero where the frame is broken
    slope: float
    time: float  # of the first row
    whole: int  # how many rows came before samples were lost or repeated
    omega: float  # carrier offset, in radians a sample
    drift: float  # how much later each sample arrives, in samples

    def points(self, carriers: Indices) -> tuple[Samples, Floats]:
        """Unbiased points (symbols, n) on the data subcarriers `carriers` (n,), and their noise (n,)."""
        gain = self.gain[carriers]
        power = gain.real**2 + gain.imag**2 + 1e-30
        points = tracking.equalise(
            self.rows, self.subcarriers[carriers], gain.conj() / power, self.common, self.slope, self.time
        )
        return points, self.noise[carriers] / power


def demodulate_frame(
    layout: BurstLayout, plan: SlotPlan, frame: Frame, offsets: Indices, drift: float
) -> Demodulated:
    """Demodulate `frame`, whose windows lie at `offsets`, expecting the clocks to `drift` as given."""
    waveform, x = layout.waveform, frame.samples
    size, stride = waveform.fft_size, waveform.symbol_samples
    tuning, slack = retune(x, waveform, frame.tuning, layout.symbols)
    sent = frame.training_points(waveform) * np.sqrt(plan.training_power_w)
    times = (offsets[: TRAINING_ROWS + 1] - offsets[:TRAINING_ROWS].mean()) / stride
    for attempt in range(2):
        rows = spectra(x, size, tuning, offsets, drift)
        pilots = rows[TRAINING_ROWS:, waveform.pilot_subcarriers] * (
            pilot_points(waveform, layout.symbols).conj() / np.sqrt(plan.pilot_power_w)
        )
        pilots = np.ascontiguousarray(pilots, np.complex128)
        training = rows[:TRAINING_ROWS, waveform.used_subcarriers]
        weights, whole, turn, slope = _study_pilots(layout, plan, pilots, training, sent)
        found = -slope * size / (2 * math.pi * stride)
        slipped = abs(found - drift) * offsets[-1] > max(slack - 1, 0.6)
        off_tune = abs(turn) > _MAX_TURN + 4 / math.sqrt(whole * _snr(pilots, weights))
        if attempt or not (slipped or off_tune):
            break
        drift, tuning = found, replace(tuning, omega=tuning.omega + off_tune * turn / stride)
    response, variance, noise = _channel(layout, training, sent, slope * times[:-1])
    at_pilots, time = response[waveform.pilot_columns], float(times[-1])
    strength = float(weights @ np.abs(at_pilots) ** 2) + 1e-300
    matched = at_pilots.conj() * weights / strength
    anchor_variance = float(np.abs(matched) ** 2 @ variance[waveform.pilot_columns]) / 2
    combined = tracking.combine(pilots[:whole], matched, waveform.pilot_subcarriers, slope, time)
    phase, turn, level = tracking.follow_phase(combined, turn, time, anchor_variance)
    common = np.zeros(layout.symbols, np.complex64)
    angles = phase.astype(np.float32)
    common.real[:whole], common.imag[:whole] = np.cos(angles), -np.sin(angles)
    data = waveform.data_columns
    return Demodulated(
        rows=rows[TRAINING_ROWS:],
        subcarriers=waveform.data_subcarriers,
        gain=response[data] * np.sqrt(plan.power_w) * level,
        noise=noise[data],
        common=common,
        slope=slope,
        time=time,
        whole=whole,
        omega=tuning.omega + turn / stride,
        drift=found,
    )


def _snr(pilots: Complexes, weights: Floats) -> float:
    return float(weights @ np.abs(pilots[0]) ** 2) + 1e-9


def _study_pilots(
    layout: BurstLayout, plan: SlotPlan, pilots: Complexes, training: Samples, sent: Complexes
) -> tuple[Floats, int, float, float]:
    """The pilots' weights, how many symbols are whole, the carrier's rough turn and the clock's slope."""
    waveform = layout.waveform
    fit, columns = fit_response(training, sent), waveform.pilot_columns
    usual = 1.12 * np.sort(fit.residual)[fit.residual.size // 2] + NOISE_FLOOR / fit.residual.size
    own = fit.residual[columns]
    weights = plan.pilot_power_w / np.where(own > 4 * usual, own, usual)
    expected = max(float(weights @ np.abs(fit.response[columns]) ** 2), 0.1)
    whole, turn = tracking.whole_symbols(pilots, weights, expected)
    whole = max(whole, _MIN_TRACKED)
    limit = 2 * math.pi * tracking.MAX_CLOCK_ERROR * waveform.symbol_samples / waveform.fft_size
    return (
        weights,
        whole,
        turn,
        tracking.clock_slope(pilots[:whole], weights, waveform.pilot_subcarriers, turn, limit),
    )


def _channel(
    layout: BurstLayout, training: Samples, sent: Complexes, slopes: Floats
) -> tuple[Complexes, Floats, Floats]:
    """The smoothed response, its variance and the noise, each (used,)."""
    waveform = layout.waveform
    heard = training * np.exp(-1j * np.outer(slopes, waveform.used_subcarriers))
    fit = fit_response(heard, sent)
    phases = np.angle((heard * sent.conj()) @ fit.response.conj())
    fit = fit_response(heard * np.exp(-1j * phases)[:, None], sent)
    noise = pool_noise(fit.residual, TRAINING_ROWS - 1, NOISE_FLOOR / fit.residual.size)
    return (*smooth_response(waveform, fit.response, noise / fit.energy), noise)
