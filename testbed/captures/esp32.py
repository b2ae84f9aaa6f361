"""Serial logs of ESP32-CSI-Tool and Espressif's esp-csi. csiread stops at their headers and bad rows."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.captures.capture import Capture, Packet, assemble, signed
from testbed.errors import InputError

_ROW = re.compile(r'CSI_DATA"? *(?P<mark>[,;\t|])(?P<fields>[^\[\n]*)\[(?P<values>[^\[\]\n]*)\]')
_START = re.compile(r'CSI_DATA"? *[,;\t|]')
_ADDRESS = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}", re.IGNORECASE)
_LENGTHS = (128, 256, 376, 380, 384, 612)  # values in a row; the legacy training field's 128 come first
_CLOCK_FIELD = 17  # local_timestamp, counted from after the row's first field
_SUBCARRIERS = signed(26)
# The guard band's columns in each order, less those that the other order's guard or the garbage shares.
_FFT_GUARD, _CENTRED_GUARD = [28, 29, 30, 31, 33, 34, 35, 36], [2, 3, 4, 60, 61, 62, 63]


def matches(text: str) -> bool:
    """Does any line start a row of channel data?"""
    return bool(_START.search(text))


def _columns(values: str) -> NDArray[Any] | None:
    try:
        numbers = [int(word) for word in re.findall(r"[^\s,;\"]+", values.replace("−", "-"))]
    except ValueError:
        return None
    if len(numbers) not in _LENGTHS or min(numbers) < -128 or max(numbers) > 127:
        return None
    return np.asarray(np.array(numbers[1:128:2]) + 1j * np.array(numbers[0:128:2]))


def _time_s(fields: list[str]) -> float:
    """The radio's clock. The other one, real_timestamp, may have lost the zeros after its point."""
    micros = "".join(fields[_CLOCK_FIELD : _CLOCK_FIELD + 1]).strip('" ')
    return int(micros) * 1e-6 if re.fullmatch(r"-?[0-9]{1,12}", micros) else np.nan


def parse(text: str) -> Capture:
    """Read a whole log. Only each packet's legacy training field is used, which is always 20 MHz wide."""
    last = text.rpartition("\n")[2]
    if (_START.search(last) and not _ROW.search(last)) or (last and "CSI_DATA".startswith(last)):
        raise InputError("is truncated in its last line. Delete that line, or copy the file again.")
    packets, senders, any_fft_order = [], set(), False
    for row in _ROW.finditer(text):
        columns = _columns(row["values"])
        if columns is None or not columns[2:].any():
            continue
        fft_order = np.abs(columns[_FFT_GUARD]).mean() < np.abs(columns[_CENTRED_GUARD]).mean()
        any_fft_order |= bool(fft_order)
        response = columns[None, _SUBCARRIERS + (0 if fft_order else 32)]
        packets.append(Packet(_time_s(row["fields"].split(row["mark"])), 20, [(0, 0)], response))
        senders.update(_ADDRESS.findall(row["fields"].lower())[:1])
    skipped = +Counter({"malformed rows": len(_START.findall(text)) - len(packets)})
    usable = (_SUBCARRIERS != 1) | (not any_fft_order)
    notes = ["Dropped subcarrier 1, which the garbage in each row's first four bytes covers."] * any_fft_order
    if len(senders) > 1:
        notes.append(f"Packets from {len(senders)} senders are mixed. Keep one address's rows to follow it.")
    packets = [packet._replace(response=packet.response[:, usable]) for packet in packets]
    return assemble("esp32", packets, {20: _SUBCARRIERS[usable]}, skipped, notes)
