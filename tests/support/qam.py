"""Uncoded bit error rates: in closed form, and through the modem's mapper and demapper."""

import numpy as np
from scipy.special import ndtr

from phy.coding import qam
from phy.coding.constellations import AXIS_AMPLITUDE, AXIS_BITS, axis_levels, gray_labels


def axis_bit_errors(levels, deviation):
    """Mean wrong bits of a Gray axis: each decision region's Gaussian mass, times its Hamming distance."""
    edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    mass = np.diff(ndtr((edges - levels[:, None]) / deviation), axis=1)
    labels = gray_labels(int(np.log2(levels.size))).tolist()
    return np.sum(mass * [[(a ^ b).bit_count() for b in labels] for a in labels]) / levels.size


def exact_error_rate(bits, snr_db):
    axes = zip(AXIS_BITS[bits], AXIS_AMPLITUDE[bits], strict=True)
    deviation = np.sqrt(10 ** (-snr_db / 10) / 2)
    return sum(axis_bit_errors(axis_levels(size) * scale, deviation) for size, scale in axes) / bits


def simulated_error_rate(bits, snr_db, symbols, rng):
    loading, noise_var = np.array([bits]), 10 ** (-snr_db / 10)
    stream = -rng.integers(0, 2, symbols * bits + 96, np.int16)
    points = qam.map_bits(stream, loading, symbols)
    points += rng.standard_normal((symbols, 2)).view(complex) * np.sqrt(noise_var / 2)
    # A small variance keeps weak soft bits from rounding to zero; it moves no decision.
    soft = qam.demap(points, np.array([noise_var / 100], np.float32), loading)
    return np.mean((soft < 0)[:-96] != (stream < 0)[:-96])
