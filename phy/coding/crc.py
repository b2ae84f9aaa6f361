"""The CRC-32 of Ethernet and zlib. That of a run of zeros is not zero, so an erased block fails."""

import numpy as np
from numpy.typing import NDArray

from phy.coding.simd import kernel

CRC_BYTES = 4


def _tables() -> NDArray[np.uint32]:
    """(4, 256): the remainder of each byte followed by 0 to 3 zero bytes."""
    remainder, tables = np.arange(256, dtype=np.uint32), []
    for _ in range(4):
        for _ in range(8):
            remainder = (remainder >> 1) ^ ((remainder & 1) * np.uint32(0xEDB88320))
        tables.append(remainder)
    return np.array(tables, np.uint32)


_TABLES = _tables()


@kernel
def crc32(data: NDArray[np.uint8], size: int) -> int:
    """Of the first ``size`` bytes."""
    crc, whole = 0xFFFFFFFF, size - size % 4
    for at in range(0, whole, 4):
        before, crc = crc, 0
        for byte in range(4):
            crc ^= _TABLES[3 - byte, ((before >> 8 * byte) ^ data[np.uintp(at + byte)]) & 255]
    for at in range(whole, size):
        crc = (crc >> 8) ^ _TABLES[0, (crc ^ data[at]) & 255]
    return crc ^ 0xFFFFFFFF
