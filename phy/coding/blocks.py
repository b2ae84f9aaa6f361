"""How a payload is cut into blocks, each with a CRC and a shortened LDPC codeword of its own."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phy.coding.crc import CRC_BYTES
from phy.coding.interleaver import Positions, sent_positions
from phy.coding.ldpc import CODE_RATES, LENGTHS, Indices, LdpcCode, ldpc_code

# The shorter codes are weaker. Filled no further than this, they still meet the SNR table.
_MAX_FILL = {648: 0.6, 1296: 0.8}


class BlockPlan(NamedTuple):
    """Blocks differ by one byte at most."""

    ldpc: LdpcCode
    edges: Indices  # (blocks + 1,) byte offsets in the payload
    short_bytes: int
    short_positions: Positions  # of the bits sent for a block of short_bytes
    long_positions: Positions  # and for one with a byte more
    coded_bits: int


@lru_cache(maxsize=256)
def plan_blocks(payload_bytes: int, code: int) -> BlockPlan:
    """The fewest blocks that hold the payload at rate ``CODE_RATES[code]``."""
    if code not in range(len(CODE_RATES)):
        raise ValueError(f"code must be an index into CODE_RATES, 0 to {len(CODE_RATES) - 1}, not {code}")
    if payload_bytes < 1:
        raise ValueError(f"a payload needs at least one byte, not {payload_bytes}")
    needed = 8 * (payload_bytes + CRC_BYTES) / CODE_RATES[code]
    length = next((length for length, fill in _MAX_FILL.items() if needed <= fill * length), LENGTHS[-1])
    ldpc = ldpc_code(length, code)
    message_bits = ldpc.message_columns * ldpc.z
    blocks = -(-payload_bytes // (message_bits // 8 - CRC_BYTES))
    short = payload_bytes // blocks
    return BlockPlan(
        ldpc=ldpc,
        edges=np.arange(blocks + 1, dtype=np.intp) * payload_bytes // blocks,
        short_bytes=short,
        short_positions=sent_positions(length, code, 8 * (short + CRC_BYTES)),
        long_positions=sent_positions(length, code, 8 * (short + 1 + CRC_BYTES)),
        coded_bits=8 * payload_bytes + blocks * (8 * CRC_BYTES + length - message_bits),
    )


def coded_bits(payload_bytes: int, code: int) -> int:
    """The bits to send for a payload, CRCs and parity included."""
    return plan_blocks(int(payload_bytes), code).coded_bits


def block_edges(payload_bytes: int, code: int) -> Indices:
    """(blocks + 1,) byte offsets at which the payload is cut."""
    return plan_blocks(int(payload_bytes), code).edges.copy()


def block_bytes(code: int) -> int:
    """The payload of a full block. Multiples of it need the least parity for their size."""
    return round(LENGTHS[-1] * CODE_RATES[code]) // 8 - CRC_BYTES


def known_symbols(
    ok: ArrayLike, code: int, bits: ArrayLike, payload_bytes: int, symbols: int
) -> NDArray[np.bool_]:
    """(symbols,) the rows of `encode` that depend only on the blocks that ``ok`` (blocks,) marks."""
    plan, width = plan_blocks(int(payload_bytes), code), int(np.sum(bits))
    blocks, lost = plan.edges.size - 1, np.flatnonzero(np.logical_not(ok))
    starts = 8 * plan.edges + np.arange(blocks + 1) * ((plan.coded_bits - 8 * plan.edges[-1]) // blocks)
    known = np.ones(symbols, np.bool_)
    for block in lost:
        known[starts[block] // width : (starts[block + 1] - 1) // width + 1] = False
    if lost.size and symbols * width > plan.coded_bits:
        known[plan.coded_bits // width :] = False  # the spare room repeats other blocks
    return known
