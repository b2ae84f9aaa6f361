"""One view's payload in one slot: H.264 NAL units, framed so that a loss costs only those it touches.

Each packet is a start code, a tag byte and a NAL unit, which never holds a start code. One more start code
ends the last packet, and zeros fill the rest.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

START = b"\x00\x00\x01"
TEXTURE, DEPTH = 0, 1
# The tag is 1, the stream's bit, then six bits: the frame within the slot, or this for parameter sets.
PARAMETERS = 63
MAX_FRAMES = 60


@dataclass(frozen=True)
class Packet:
    """A NAL unit and where it belongs."""

    stream: int
    frame: int
    unit: bytes


def split_units(stream: bytes) -> list[bytes]:
    """Cut an Annex B byte stream into its NAL units."""
    return [unit.rstrip(b"\0") for unit in stream.split(START)[1:]]


def pack(packets: Iterable[Packet]) -> bytes:
    """Frame packets, without the padding."""
    return b"".join(START + bytes([0x80 | p.stream << 6 | p.frame]) + p.unit for p in packets) + START


def unpack(data: NDArray[np.uint8], good: NDArray[np.bool_]) -> list[Packet]:
    """Return the packets that arrived whole, given a payload (bytes,) and which of its bytes are good."""
    # A lost byte must not pass for part of a start code.
    pieces = np.where(good, data, np.uint8(0xFF)).tobytes().split(START)
    packets, end = [], len(pieces[0])
    for piece in pieces[1:-1]:
        start = end + len(START)
        end = start + len(piece)
        if len(piece) > 1 and piece[0] & 0x80 and good[start:end].all():
            packets.append(Packet(piece[0] >> 6 & 1, piece[0] & 0x3F, piece[1:]))
    return packets
