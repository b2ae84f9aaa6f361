"""Serial logs of ESP32-CSI-Tool and Espressif's esp-csi. csiread stops at their headers and bad rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.captures.capture import Capture, Packet, assemble, signed
from testbed.errors import InputError

_START = re.compile(r'CSI_DATA"? *[,;\t|]')
_VALUES = re.compile(r"\[([^\[\]]{200,})\]")
_ADDRESS = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}", re.IGNORECASE)
_LENGTHS = (128, 256, 376, 380, 384, 612)  # values in a row; the legacy training field's 128 come first
# The radio's clock. The other one, real_timestamp, may have lost the zeros after its point.
_CLOCK, _CLOCK_COLUMN = "local_timestamp", 18
_MICROS = re.compile(r"(-?[0-9]{1,12}|[0-9]{1,3}(?:\D[0-9]{3}){1,3})(?:[.,]0{1,2})?")
_SUBCARRIERS = signed(26)
# The guard band's columns in each order, less those that the other order's guard or the garbage shares.
_FFT_GUARD, _CENTRED_GUARD = [28, 29, 30, 31, 33, 34, 35, 36], [2, 3, 4, 60, 61, 62, 63]


def _is_row(line: str) -> bool:
    return _CLOCK not in line and bool(
        _START.search(line) or (_VALUES.search(line) and _ADDRESS.search(line))
    )


def matches(text: str) -> bool:
    """Is any line a row of channel data?"""
    return ("[" in text or "CSI_DATA" in text) and any(map(_is_row, text.split("\n")))


def _columns(values: str) -> NDArray[Any] | None:
    try:
        numbers = [int(word) for word in re.findall(r"[^\s,;\"]+", values.replace("−", "-"))]
    except ValueError:
        return None
    if len(numbers) not in _LENGTHS or min(numbers) < -128 or max(numbers) > 127:
        return None
    return np.asarray(np.array(numbers[1:128:2]) + 1j * np.array(numbers[0:128:2]))


def _cells(line: str) -> list[str]:
    line = _VALUES.sub("", line)[:1000]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=max(",;\t|", key=line.count)), [])]


def _time_s(line: str, column: int) -> float:
    micros = _MICROS.fullmatch("".join(_cells(line)[column : column + 1]))
    return int(re.sub(r"[^-0-9]|(?<=.)-", "", micros[1])) * 1e-6 if micros else np.nan


def parse(text: str) -> Capture:
    """Read a whole log. Only each packet's legacy training field is used, which is always 20 MHz wide."""
    lines = text.split("\n")
    if (_is_row(last := lines[-1]) and "]" not in last) or (last and "CSI_DATA".startswith(last)):
        raise InputError("is truncated in its last line. Delete that line, or copy the file again.")
    header = next((_cells(line) for line in lines if _CLOCK in line), [])
    clock = header.index(_CLOCK) if _CLOCK in header else _CLOCK_COLUMN
    rows, packets, senders, any_fft_order = list(filter(_is_row, lines)), [], set(), False
    for row in rows:
        columns = _columns(found[1]) if (found := _VALUES.search(row)) else None
        if columns is None or not columns[2:].any():
            continue
        fft_order = np.abs(columns[_FFT_GUARD]).mean() < np.abs(columns[_CENTRED_GUARD]).mean()
        any_fft_order |= bool(fft_order)
        response = columns[None, _SUBCARRIERS + (0 if fft_order else 32)]
        packets.append(Packet(_time_s(row, clock), 20, [(0, 0)], response))
        senders.update(_ADDRESS.findall(row.lower())[:1])
    skipped = +Counter({"malformed rows": len(rows) - len(packets)})
    usable = (_SUBCARRIERS != 1) | (not any_fft_order)
    notes = ["Dropped subcarrier 1, which the garbage in each row's first four bytes covers."] * any_fft_order
    if len(senders) > 1:
        notes.append(f"Packets from {len(senders)} senders are mixed. Keep one address's rows to follow it.")
    packets = [packet._replace(response=packet.response[:, usable]) for packet in packets]
    return assemble("esp32", packets, {20: _SUBCARRIERS[usable]}, skipped, notes)
