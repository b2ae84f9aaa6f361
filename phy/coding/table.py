"""The SNR that this modem needs for each code rate and constellation."""

import numpy as np
from numpy.typing import NDArray

from phy.coding.constellations import BITS
from phy.coding.ldpc import CODE_RATES


def snr_table() -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.float64]]:
    """Code rates (C,), bits (M,), and a provisional estimate of the SNR in dB (C, M) for 0.3 % block loss."""
    rates, bits = np.array(CODE_RATES), np.array(BITS, np.int64)
    gap_db = 2.5 + bits * (1.05 - rates[:, None]) * 0.4 + 0.8 * (bits % 2)
    return rates, bits, 10 * np.log10(2 ** (rates[:, None] * bits) - 1) + gap_db
