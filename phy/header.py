"""The protected header that names a frame: 72 bits and a 24-bit check, convolutionally coded on QPSK."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numba import njit
from numpy.typing import NDArray

from phy.training import fixed_bits, qpsk
from phy.waveform import HEADER_SYMBOLS, Floats, Indices, ModemError, Samples, Waveform

Bits = NDArray[np.uint8]

MAX_FRAMES = 1 << 11
_FIELD_BITS = (16, 24, 16, 2, 11)  # run, slot, allocation, kind, frame
_CHECK_BITS = 24
_VARIANT_BITS = 3
_BITS = _VARIANT_BITS + sum(_FIELD_BITS) + _CHECK_BITS
_MEMORY = 6
_STATES = 1 << _MEMORY
_CODED_BITS = 2 * (_BITS + _MEMORY)
# The two outputs of the rate-1/2 code (133, 171 octal) for each content of its register.
_OUTPUTS = np.array(
    [[(register & taps).bit_count() & 1 for register in range(2 * _STATES)] for taps in (0o155, 0o117)],
    np.uint8,
)


class Kind(IntEnum):
    SOUNDING = 0
    DATA = 1


@dataclass(frozen=True)
class Tag:
    """Whose burst this is. The counters wrap: run and allocation at 16 bits, slot at 24."""

    run: int
    slot: int
    allocation: int = 0

    def __post_init__(self) -> None:
        for name, bits in zip(("run", "slot", "allocation"), _FIELD_BITS, strict=False):
            object.__setattr__(self, name, int(getattr(self, name)) % (1 << bits))


@dataclass(frozen=True)
class Header:
    """`variant` picks one of eight scramblings: the transmitter sends the one that peaks least."""

    tag: Tag
    kind: Kind
    frame: int = 0
    variant: int = 0

    def __post_init__(self) -> None:
        if not (0 <= self.frame < MAX_FRAMES and 0 <= self.variant < 1 << _VARIANT_BITS):
            raise ModemError(f"a header cannot hold frame {self.frame}, variant {self.variant}")


def _scramblings() -> Bits:
    """(variants, bits) each variant's number, then its mask."""
    variants = 1 << _VARIANT_BITS
    masks = fixed_bits("header variants", variants * _BITS).reshape(variants, _BITS)
    masks[:, :_VARIANT_BITS] = np.arange(variants)[:, None] >> np.arange(_VARIANT_BITS)[::-1] & 1
    return masks


_SCRAMBLINGS = _scramblings()


def _check(fields: int) -> int:
    return zlib.crc32(fields.to_bytes(9, "big")) % (1 << _CHECK_BITS)


def _plain_bits(header: Header) -> Bits:
    tag, fields = header.tag, 0
    values = (tag.run, tag.slot, tag.allocation, header.kind, header.frame)
    for value, bits in zip(values, _FIELD_BITS, strict=True):
        fields = fields << bits | int(value)
    word = fields << _CHECK_BITS | _check(fields)
    return np.unpackbits(np.frombuffer(word.to_bytes(_BITS // 8, "big"), np.uint8))


def parse_header(bits: Bits) -> Header | None:
    """The header in `bits` (96,), or None if they fail the check or name an unknown kind."""
    variant = int(np.packbits(bits[:_VARIANT_BITS])[0]) >> 8 - _VARIANT_BITS
    word = int.from_bytes(np.packbits(bits ^ _SCRAMBLINGS[variant]).tobytes(), "big")
    fields, check = divmod(word, 1 << _CHECK_BITS)
    if check != _check(fields):
        return None
    values = []
    for width in reversed(_FIELD_BITS):
        fields, value = divmod(fields, 1 << width)
        values.append(value)
    frame, kind, allocation, slot, run = values
    return Header(Tag(run, slot, allocation), Kind(kind), frame, variant) if kind <= max(Kind) else None


def header_bits(header: Header) -> Bits:
    """(96,) before coding."""
    return np.asarray(_plain_bits(header) ^ _SCRAMBLINGS[header.variant])


@lru_cache(maxsize=16)
def _placement(waveform: Waveform) -> Indices:
    """Which coded bit each sent bit is. Neighbours in the code lie far apart, and spare room repeats."""
    room = 2 * HEADER_SYMBOLS * waveform.used_subcarriers.size
    stride = 29  # shares no factor with either grid's room
    return np.asarray(np.argsort(np.arange(room) * stride % room) % _CODED_BITS, np.int64)


def _points(waveform: Waveform, bits: Bits) -> Samples:
    return qpsk(_encode(bits, _placement(waveform))).reshape(len(bits), HEADER_SYMBOLS, -1)


def header_points(waveform: Waveform, header: Header) -> Samples:
    """(HEADER_SYMBOLS, used) of unit power."""
    return np.asarray(_points(waveform, header_bits(header)[None])[0])


def header_variants(waveform: Waveform, header: Header) -> Samples:
    """(variants, HEADER_SYMBOLS, used): `header_points` for every variant."""
    return _points(waveform, _plain_bits(header) ^ _SCRAMBLINGS)


def read_header(waveform: Waveform, matched: NDArray[np.complexfloating]) -> Header | None:
    """Decode `matched` (HEADER_SYMBOLS, used): what was heard, times the channel's conjugate."""
    soft = np.array(matched, np.complex128).reshape(-1).view(np.float64)
    return parse_header(_viterbi(np.bincount(_placement(waveform), soft, _CODED_BITS)))


@njit(cache=True, nogil=True)
def _encode(bits: Bits, placement: Indices) -> Bits:
    coded, sent = np.empty(_CODED_BITS, np.uint8), np.empty((len(bits), placement.size), np.uint8)
    for row in range(len(bits)):
        register = 0
        for step in range(_CODED_BITS // 2):
            register = (register << 1 | (bits[row, step] if step < _BITS else 0)) % (2 * _STATES)
            coded[2 * step], coded[2 * step + 1] = _OUTPUTS[0, register], _OUTPUTS[1, register]
        for at in range(placement.size):
            sent[row, at] = coded[placement[at]]
    return sent


@njit(cache=True, nogil=True)
def _viterbi(soft: Floats) -> Bits:
    """The likeliest (96,) bits for `soft` (204,), which is positive for a zero."""
    steps = _CODED_BITS // 2
    cost, following = np.empty(_STATES), np.empty(_STATES)
    oldest, bits = np.empty((steps, _STATES), np.uint8), np.empty(steps, np.uint8)
    for state in range(_STATES):
        cost[state] = np.inf if state else 0.0
    for step in range(steps):
        first, second = soft[2 * step], soft[2 * step + 1]
        for state in range(_STATES):
            # Both generators tap the oldest bit, so the two ways into a state send opposite outputs.
            branch = (_OUTPUTS[0, state] - 0.5) * first + (_OUTPUTS[1, state] - 0.5) * second
            low, high = cost[state >> 1] + branch, cost[(state + _STATES) >> 1] - branch
            following[state], oldest[step, state] = min(low, high), high < low
        cost, following = following, cost
    state = 0
    for step in range(steps - 1, -1, -1):
        bits[step] = state & 1
        state = (state + _STATES * np.int64(oldest[step, state])) >> 1
    return bits[:_BITS]
