"""Tell a capture's format from its content, never from its name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from testbed.captures import atheros, esp32, intel, nexmon, pcap, plain
from testbed.captures.capture import Capture
from testbed.errors import InputError
from testbed.files import read_table, read_text

MAX_BYTES = 128 << 20
_FORMATS = "a Nexmon pcap, an ESP32 CSV, an Atheros or Intel 5300 log, or a CSV or .npy of channel powers"


def read_capture(path: Path | str) -> Capture:
    """Read any supported file, or raise `InputError` with the cause and the remedy."""
    parse = _parser(Path(path))
    try:
        return parse()
    except InputError as error:
        raise InputError(f"{path} {error}") from error


def _parser(path: Path) -> Callable[[], Capture]:
    data = _contents(path)
    if pcap.matches(data):
        return partial(nexmon.parse, data)
    if data.startswith(plain.NPY_MAGIC):
        return partial(plain.parse_npy, data)
    for card in (intel, atheros):
        if card.matches(data):
            return partial(card.parse, data)
    # A serial log may start with the boot loader's noise, which no text decoder accepts.
    if esp32.matches(serial := data.decode("utf-8", "replace").replace("\r", "\n")):
        return partial(esp32.parse, serial)
    try:
        text = read_text(path, MAX_BYTES)
    except InputError as error:
        raise InputError(
            f"{path} is in no known capture format, or is truncated near its start. Give {_FORMATS}."
        ) from error
    if esp32.matches(text):
        return partial(esp32.parse, text)
    try:
        return partial(plain.parse_table, read_table(path))
    except InputError as error:
        raise InputError(f"{error} A capture is {_FORMATS}.") from error


def _contents(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. Give {_FORMATS}.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB. Record a shorter capture.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if not data:
        raise InputError(f"{path} is empty. Give {_FORMATS}.")
    return data
