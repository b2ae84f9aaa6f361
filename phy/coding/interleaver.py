"""Where each coded bit goes: interleaving, repetition into spare room, and scrambling.

Blocks follow one another in the stream that `qam` maps, so each is spread over every subcarrier of a run
of OFDM symbols, and a gap in the samples costs only the blocks under it. A point's bits share a block:
noise that endangers one of them spares the others, which steadies the block's total. A *lane* is one bit
position of an OFDM symbol; a block's bits go to the lanes by reliability.
"""

from functools import cache, lru_cache

import numpy as np
from numba import njit
from numpy.typing import NDArray

from phy.coding import simd
from phy.coding.constellations import AXIS_BITS
from phy.coding.ldpc import COLUMNS, LLR_LIMIT, SLOT, Indices, Int16s, ldpc_code, slot_positions
from phy.coding.simd import LANES, kernel, load, store

Positions = NDArray[np.uint16]

_SCRAMBLER_PERIOD = 2**15 - 1
_RISKS = [
    [size * 2**k / (2**size - 1) for size in axes for k in range(size - 1, -1, -1)]
    for axes in AXIS_BITS.tolist()
]


@lru_cache(maxsize=256)
def sent_positions(length: int, code: int, message_bits: int) -> Positions:
    """Slot positions of the bits sent, for the most reliable lane first. Shortened bits are left out."""
    ldpc = ldpc_code(length, code)
    index = np.arange(length).reshape(COLUMNS, ldpc.z)
    sent = (index < message_bits) | (index >= ldpc.message_columns * ldpc.z)
    # Columns in three checks gain most from reliable lanes, and those in two least: found by search.
    degrees = np.bincount(ldpc.slots // SLOT)
    order = np.argsort(np.where(degrees == 2, COLUMNS, degrees), kind="stable")
    return slot_positions(ldpc)[order][sent[order]].astype(np.uint16)


@lru_cache(maxsize=64)
def lane_order(bits: tuple[int, ...]) -> Indices:
    """(sum of bits,) lanes, most reliable first.

    At its table SNR each axis has about the same mean error rate, which its bits share in proportion to
    their decision boundaries: the Gray bit k places below the top has 2**k.
    """
    return np.argsort([risk for size in bits for risk in _RISKS[size]], kind="stable")


@cache
def scrambler() -> Int16s:
    """One period of the sequence of x^15 + x^14 + 1, as 0 and -1, and its first 96 values again."""
    bits = [int(bit) for bit in "100101010000000"]
    while len(bits) < _SCRAMBLER_PERIOD + LANES:
        bits.append(bits[-14] ^ bits[-15])
    return -np.array(bits, np.int16)


@njit(inline="always")
def _lane_start(lane: int, phase: int, width: int) -> int:
    """How far into a block that starts on lane ``phase`` the lane first comes up."""
    return lane - phase if lane >= phase else lane - phase + width


@kernel
def interleave(word: Int16s, positions: Positions, lanes: Indices, stream: Int16s, start: int) -> None:
    """Copy a codeword's bits from its slots to ``stream[start:]``."""
    width, phase, taken = lanes.size, start % lanes.size, 0
    for lane in lanes:
        at = start + _lane_start(lane, phase, width)
        while at < start + positions.size:
            stream[np.uintp(at)] = word[positions[np.uintp(taken)]]
            at, taken = at + width, taken + 1


@kernel
def deinterleave(stream: Int16s, start: int, positions: Positions, lanes: Indices, word: Int16s) -> None:
    """The inverse of `interleave`."""
    width, phase, taken = lanes.size, start % lanes.size, 0
    for lane in lanes:
        at = start + _lane_start(lane, phase, width)
        while at < start + positions.size:
            word[positions[np.uintp(taken)]] = stream[np.uintp(at)]
            at, taken = at + width, taken + 1


@njit(inline="always")
def _rotation(start: int, used: int, width: int) -> int:
    """The bit that the copy at ``start`` begins with, such that each copy moves 0.38 of the band on."""
    return (start - start // used * (width * 38 // 100)) % width % used


@kernel
def repeat_and_scramble(stream: Int16s, used: int, width: int, sequence: Int16s) -> None:
    """Fill the stream, but for its 96 values of padding, with copies of its first bits; then scramble it."""
    size = stream.size - LANES
    for start in range(used, size, used):
        source = _rotation(start, used, width)
        for at in range(start, min(start + used, size)):
            stream[at] = stream[source]
            source = source + 1 if source + 1 < used else 0
    for at in range(0, size, LANES):
        store(stream, at, simd.xor(load(stream, at), load(sequence, at % _SCRAMBLER_PERIOD)))


@kernel
def descramble_and_combine(soft: Int16s, used: int, width: int, sequence: Int16s) -> None:
    """The inverse of `repeat_and_scramble`, on soft bits: copies add up in the first ``used``."""
    size = soft.size - LANES
    for at in range(0, size, LANES):
        store(soft, at, simd.flip_sign(load(soft, at), load(sequence, at % _SCRAMBLER_PERIOD)))
    for start in range(used, size, used):
        target = _rotation(start, used, width)
        for at in range(start, min(start + used, size)):
            soft[target] = min(max(soft[target] + soft[at], -4 * LLR_LIMIT), 4 * LLR_LIMIT)
            target = target + 1 if target + 1 < used else 0
