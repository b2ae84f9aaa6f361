"""The frames in a pcap or pcapng file."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from testbed.captures.capture import broken

_CLASSIC = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _PACKET, _RESOLUTION = 1, 6, 9
_LARGEST_FRAME = 1 << 18


def matches(data: bytes) -> bool:
    """Does it start as either kind of file does?"""
    return data[:4] in _CLASSIC or (data[:4] == _SECTION and data[8:12] in _SECTION_ORDERS)


def frames(data: bytes) -> Iterator[tuple[float, bytes]]:
    """Yield each frame with its time in seconds."""
    return _classic(data) if data[:4] in _CLASSIC else _blocks(data)


def _classic(data: bytes) -> Iterator[tuple[float, bytes]]:
    (order, tick_s), offset = _CLASSIC[data[:4]], 24
    if len(data) < offset:
        raise broken(0, len(data), truncated=True)
    while offset < len(data):
        seconds, ticks, size = struct.unpack(f"{order}III", data[offset : offset + 12].ljust(12, b"\0"))
        if size > _LARGEST_FRAME or offset + 16 + size > len(data):
            raise broken(offset, len(data), truncated=size <= _LARGEST_FRAME)
        yield seconds + ticks * tick_s, data[offset + 16 : offset + 16 + size]
        offset += 16 + size


def _blocks(data: bytes) -> Iterator[tuple[float, bytes]]:
    order, tick_s, offset = _SECTION_ORDERS[data[8:12]], 1e-6, 0
    while offset < len(data):
        kind, size = struct.unpack(f"{order}II", data[offset : offset + 8].ljust(8, b"\0"))
        if offset + max(size, 12) > len(data):
            raise broken(offset, len(data), truncated=True)
        if size % 4 or size < (32 if kind == _PACKET else 12):
            raise broken(offset, len(data), truncated=False)
        body, offset = data[offset + 8 : offset + size - 4], offset + size
        if kind == _INTERFACE:
            tick_s = _tick_s(body[8:], order)
        elif kind == _PACKET:
            high, low, length = struct.unpack_from(f"{order}4xIII", body)
            yield (high << 32 | low) * tick_s, body[20 : 20 + length]


def _tick_s(options: bytes, order: str) -> float:
    offset = 0
    while offset + 5 <= len(options):
        code, size, value = struct.unpack_from(f"{order}HHB", options, offset)
        if code == _RESOLUTION:
            return float((2.0 if value & 0x80 else 10.0) ** -(value & 0x7F))
        offset += 4 + -(-size // 4) * 4
    return 1e-6
