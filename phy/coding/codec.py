"""One view's share of one frame: payload bytes to QAM points, and back."""

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from phy.coding import interleaver, ldpc, qam
from phy.coding.blocks import BlockPlan, plan_blocks
from phy.coding.constellations import BITS
from phy.coding.crc import CRC_BYTES, crc32
from phy.coding.interleaver import deinterleave, interleave
from phy.coding.ldpc import COLUMNS, KNOWN_ZERO, SLOT, Indices, Int16s, aligned_zeros
from phy.coding.simd import LANES

Bytes = NDArray[np.uint8]

_MESSAGE_ROOM = COLUMNS * LANES // 8
_ALLOWED_BITS = frozenset((0, *BITS))


def encode(payload: Bytes, code: int, bits: ArrayLike, symbols: int) -> NDArray[np.complex64]:
    """(symbols, n) points of unit mean power on each subcarrier. Spare room repeats the coded bits.

    Args:
        payload: (bytes,) uint8.
        code: index into `CODE_RATES`.
        bits: (n,) of each subcarrier, from `BITS`; 0 leaves one empty.
        symbols: OFDM symbols to fill. They must hold `coded_bits`.
    """
    if payload.dtype != np.uint8 or payload.ndim != 1:
        raise ValueError(f"payload must be a 1-D uint8 array, not {payload.dtype} of shape {payload.shape}")
    plan = plan_blocks(payload.size, code)
    loading, lanes = _layout(plan, bits, int(symbols))
    stream = np.empty(symbols * lanes.size + LANES, np.int16)
    _encode_blocks(plan, payload.copy(), lanes, stream)
    interleaver.repeat_and_scramble(stream, plan.coded_bits, lanes.size, interleaver.scrambler())
    return qam.map_bits(stream, loading, symbols)


def decode(
    points: ArrayLike,
    noise_var: ArrayLike,
    bits: ArrayLike,
    code: int,
    payload_bytes: int,
    only: ArrayLike = True,
) -> tuple[Bytes, NDArray[np.bool_]]:
    """The payload (bytes,), and (blocks,) whether each block passed its CRC. A failed one holds a best guess.

    Args:
        points: (symbols, n) equalised without bias, to the scale of `encode`. NaN or inf erases a coordinate.
        noise_var: (n,) complex noise variance of the points. NaN, inf or below 0 erases a subcarrier.
        bits, code: as given to `encode`.
        payload_bytes: the size of what was encoded.
        only: (blocks,) the blocks to decode. The others come back as zeros, and not passed.
    """
    received = np.require(points, np.complex64, ["C", "W"])
    with np.errstate(over="ignore"):
        noise = np.array(noise_var, np.float32)
    if received.ndim != 2 or not received.shape[1:] == noise.shape == np.shape(bits):
        raise ValueError(
            "points must be (symbols, n), and noise_var and bits (n,), "
            f"not {received.shape}, {noise.shape} and {np.shape(bits)}"
        )
    plan = plan_blocks(int(payload_bytes), code)
    loading, lanes = _layout(plan, bits, len(received))
    soft = qam.demap(received, noise, loading)
    interleaver.descramble_and_combine(soft, plan.coded_bits, lanes.size, interleaver.scrambler())
    payload, ok = np.zeros(payload_bytes, np.uint8), np.empty(plan.edges.size - 1, np.bool_)
    ok[:] = only
    _decode_blocks(plan, soft, lanes, payload, ok)
    return payload, ok


def _layout(plan: BlockPlan, bits: ArrayLike, symbols: int) -> tuple[Indices, Indices]:
    """The bits of each subcarrier, and the lane order. The kernels rely on these checks."""
    given = np.asarray(bits)
    if given.ndim != 1 or not _ALLOWED_BITS.issuperset(given.tolist()):
        raise ValueError(f"bits must list 0 or {BITS[0]} to {BITS[-1]} for each subcarrier, not {given}")
    loading = given.astype(np.intp)
    lanes = interleaver.lane_order(tuple(loading.tolist()))
    if symbols * lanes.size < plan.coded_bits:
        raise ValueError(
            f"{symbols} symbols of {lanes.size} bits cannot hold {plan.coded_bits} coded bits: "
            "give more symbols or more bits, or a smaller payload"
        )
    return loading, lanes


@njit(cache=True, nogil=True)
def _encode_blocks(plan: BlockPlan, payload: Bytes, lanes: Indices, stream: Int16s) -> None:
    word, scratch = aligned_zeros(COLUMNS * SLOT), aligned_zeros(COLUMNS * LANES)
    message, start = np.empty(_MESSAGE_ROOM, np.uint8), 0
    for block in range(plan.edges.size - 1):
        first, size = plan.edges[block], plan.edges[block + 1] - plan.edges[block]
        message[:] = 0
        for at in range(size):
            message[at] = payload[np.uintp(first + at)]
        crc = crc32(message, size)
        for at in range(CRC_BYTES):
            message[size + at] = (crc >> 8 * at) & 255
        ldpc.encode_word(plan.ldpc, message, word, scratch)
        positions = plan.short_positions if size == plan.short_bytes else plan.long_positions
        interleave(word, positions, lanes, stream, start)
        start += positions.size


@njit(cache=True, nogil=True)
def _decode_blocks(
    plan: BlockPlan, soft: Int16s, lanes: Indices, payload: Bytes, ok: NDArray[np.bool_]
) -> None:
    """Decode the blocks that ``ok`` marks, and leave it marking those that passed."""
    word, scratch = aligned_zeros(COLUMNS * SLOT), aligned_zeros(plan.ldpc.slots.size * LANES)
    message, start = np.empty(_MESSAGE_ROOM, np.uint8), 0
    for block in range(ok.size):
        first, size = plan.edges[block], plan.edges[block + 1] - plan.edges[block]
        positions = plan.short_positions if size == plan.short_bytes else plan.long_positions
        start += positions.size
        if not ok[block]:
            continue
        word[:] = KNOWN_ZERO
        deinterleave(soft, start - positions.size, positions, lanes, word)
        ldpc.decode_word(plan.ldpc, word, scratch)
        ldpc.read_message(plan.ldpc, word, message, scratch)
        for at in range(size):
            payload[np.uintp(first + at)] = message[at]
        crc = crc32(message, size)
        for at in range(CRC_BYTES):
            crc ^= int(np.intp(message[size + at])) << 8 * at
        ok[block] = crc == 0
