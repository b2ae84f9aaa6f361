"""Stored calibrations. Each is a file of its own that is never rewritten; the newest that fits applies."""

from __future__ import annotations

import os
import re
import secrets
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from testbed.bench.profiles import Decibels, Hertz
from testbed.bench.schema import Bench, BenchRadio
from testbed.files import Settings, check_version, convert, read_json, write_atomic

CALIBRATION_VERSION = 1
FREQUENCY_REACH_HZ = 5e6  # well inside the signal's own width


class Calibration(Settings, frozen=True, kw_only=True, tag_field="role"):
    version: int = CALIBRATION_VERSION
    serial: str
    port: str = ""
    frequency_hz: Hertz
    sample_rate_hz: Hertz  # each rate has its own filters, with their own gain
    source: str  # "hardware" or "emulated"
    time: Annotated[datetime, Meta(tz=True)]


class TxCalibration(Calibration, frozen=True, kw_only=True, tag="transmitter"):
    method: Literal["typed", "csv", "uhd-reference", "virtual-meter"]
    gain_db: Annotated[tuple[Decibels, ...], Meta(min_length=1)]
    full_scale_dbm: tuple[Decibels, ...]  # the power of a full-scale tone at each gain
    uncertainty_db: Annotated[float, Meta(ge=0, le=100)]  # one standard deviation

    def __post_init__(self) -> None:
        if len(self.gain_db) != len(self.full_scale_dbm):
            raise ValueError("gain_db and full_scale_dbm differ in length")
        if any(list(values) != sorted(set(values)) for values in (self.gain_db, self.full_scale_dbm)):
            raise ValueError("gain_db and full_scale_dbm must both rise")


class RxCalibration(Calibration, frozen=True, kw_only=True, tag="receiver"):
    gain_db: Decibels
    noise_floor_dbfs: Decibels
    snr_ceiling_db: Decibels | None  # None: none showed above the noise


Entry = TypeVar("Entry", TxCalibration, RxCalibration)


def calibration_folder(bench: Bench) -> Path:
    if bench.calibration is not None:
        return Path(bench.calibration)
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "viewcast/calibration"


def save_calibration(bench: Bench, entry: TxCalibration | RxCalibration) -> Path:
    stamp = f"{entry.time:%Y%m%dT%H%M%S}-{secrets.token_hex(3)}"
    name = f"{entry.__struct_config__.tag}-{entry.frequency_hz / 1e6:.0f}MHz-{stamp}.json"
    path = _device_folder(bench, entry.serial) / name
    write_atomic(path, msgspec.json.format(msgspec.json.encode(entry)) + b"\n")
    return path


def find_calibration(
    kind: type[Entry], bench: Bench, radio: BenchRadio, serial: str, sample_rate_hz: float
) -> Entry | None:
    """Return the newest entry for this device, connector, frequency and sample rate."""
    paths = _device_folder(bench, serial).glob(f"{kind.__struct_config__.tag}-*.json")
    fitting = [
        entry
        for entry in (_read(path, kind) for path in paths)
        if (entry.serial, entry.port) == (serial, radio.port)
        and abs(entry.frequency_hz - bench.frequency_hz) <= FREQUENCY_REACH_HZ
        and abs(entry.sample_rate_hz - sample_rate_hz) < 1
    ]
    return max(fitting, key=lambda entry: entry.time, default=None)


def _read(path: Path, kind: type[Entry]) -> Entry:
    data = read_json(path)
    if isinstance(data, dict):
        check_version(data.get("version", CALIBRATION_VERSION), CALIBRATION_VERSION, str(path))
    return convert(data, kind, str(path))


def _device_folder(bench: Bench, serial: str) -> Path:
    # The serial number comes from the device, so it must not be able to name a path.
    return calibration_folder(bench) / (re.sub(r"[^A-Za-z0-9_-]", "_", serial)[:100] or "_")
