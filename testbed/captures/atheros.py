"""Logs of the Atheros CSI Tool, in either byte order. csiread trusts its input, so we check it first."""

from __future__ import annotations

import struct
from collections import Counter
from itertools import product

import numpy as np

from testbed.captures.capture import Capture, Packet, assemble, broken, signed

# record bytes, µs, CSI bytes, tones, antennas, streams, payload bytes
_HEADS = {order: struct.Struct(f"{mark}HQH6xBBB4xH") for order, mark in (("little", "<"), ("big", ">"))}
_STATUS_BYTES = 25
_WIDTHS = {56: 20, 114: 40}
_SUBCARRIERS = {20: signed(28), 40: signed(58, 2)}


def _sound_records(data: bytes, order: str, offset: int) -> int:
    """How many of the first few records have three lengths that add up."""
    head, count = _HEADS[order], 0
    while count < 8 and offset + head.size <= len(data):
        length, _, size, *_, payload = head.unpack_from(data, offset)
        if length != _STATUS_BYTES + size + payload:
            break
        count, offset = count + 1, offset + 2 + length
    return count


def _layout(data: bytes) -> tuple[str, int]:
    """The byte order and the first record's offset: some versions of the logger write a flag byte first."""
    layouts = [(order, offset) for offset in (0, 1) for order in _HEADS]
    return max(layouts, key=lambda layout: _sound_records(data, *layout))


def matches(data: bytes) -> bool:
    """Do the first record's three lengths add up?"""
    return _sound_records(data, *_layout(data)) > 0


def parse(data: bytes) -> Capture:
    """Read a whole log."""
    import csiread

    order, offset = _layout(data)
    head = _HEADS[order]
    decoders = {n: csiread.Atheros(None, 3, 3, tones=n, if_report=False, bufsize=1) for n in _WIDTHS}
    packets, skipped = [], Counter[str]()
    while offset < len(data):
        if offset + head.size > len(data):
            raise broken(offset, len(data), truncated=True)
        length, micros, size, tones, antennas, streams, payload = head.unpack_from(data, offset)
        adds_up = length == _STATUS_BYTES + size + payload
        if not adds_up or offset + 2 + length > len(data):
            raise broken(offset, len(data), truncated=adds_up)
        record, offset = data[offset + 2 : offset + head.size + size], offset + 2 + length
        if not (tones in _WIDTHS and 1 <= antennas <= 3 and 1 <= streams <= 3):
            skipped["records with no channel estimate"] += 1
        elif 8 * size < 20 * tones * antennas * streams:
            skipped["records with an incomplete channel estimate"] += 1
        else:
            decoders[tones].pmsg(record + bytes(4), order)
            response = decoders[tones].csi[0][:, :antennas, :streams].reshape(tones, -1).T
            links = list(product(range(antennas), range(streams)))
            packets.append(Packet(micros * 1e-6, _WIDTHS[tones], links, response.astype(np.complex64)))
    return assemble("atheros", packets, _SUBCARRIERS, skipped)
