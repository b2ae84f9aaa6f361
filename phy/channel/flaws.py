"""What is wrong with a pair of radios, and values for two real kinds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Flaws:
    """The defaults are perfect radios; None removes a stage. Levels are relative to a burst's mean power."""

    carrier_hz: float = 2.4e9
    oscillator_ppm: float = 0.0  # each radio's error lies within ± this
    phase_noise_deg: float = 0.0  # RMS, of each radio
    phase_noise_bandwidth_hz: float = 100e3
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    lo_leakage_dbc: float | None = None
    dc_offset_dbc: float | None = None
    dac_bits: int | None = None
    adc_bits: int | None = None
    dac_headroom_db: float = 12.0
    adc_headroom_db: float = 15.0
    amplifier_backoff_db: float | None = None
    droop_db: float = 0.0
    fractional_delay: float | Literal["random"] = 0.0
    interferer_db: float | None = None  # over one subcarrier's noise
    interferer_offset_hz: float = 3.3e6
    interferer_width_hz: float = 0.0
    buffer_samples: int = 4096
    dropped_buffers: float = 0.0
    repeated_buffers: float = 0.0
    tx_gain_error_db: float = 0.0


PRESETS = {
    "none": Flaws(),
    "pluto": Flaws(
        oscillator_ppm=25,
        phase_noise_deg=0.37,
        iq_gain_db=0.017,
        iq_phase_deg=0.2,
        lo_leakage_dbc=-50,
        dc_offset_dbc=-45,
        dac_bits=12,
        adc_bits=12,
        amplifier_backoff_db=18,
        droop_db=3,
        fractional_delay="random",
    ),
    "b210": Flaws(
        oscillator_ppm=2,
        phase_noise_deg=0.37,
        iq_gain_db=0.017,
        iq_phase_deg=0.2,
        lo_leakage_dbc=-50,
        dc_offset_dbc=-45,
        dac_bits=12,
        adc_bits=12,
        amplifier_backoff_db=18,
        droop_db=1,
        fractional_delay="random",
    ),
}
