"""The transmitter's IQ imbalance: each subcarrier also carries a little of its mirror, conjugated."""

from __future__ import annotations

from numba import njit

from phy.waveform import Complexes, Floats

_MIN_EVIDENCE = 8.0  # squared deviations
_MIN_HARM = 0.02  # of the noise


@njit(cache=True, nogil=True, fastmath=True)
def fit_image(heard: Complexes, sent: Complexes, response: Complexes, noise: Floats) -> complex:
    """The mirror's share in `heard` (rows, used), or 0 if it is too small to be sure of or to matter.

    Args:
        sent: (rows, used), on subcarriers that are symmetric about the carrier.
        response, noise: (used,) as fitted without an image.
    """
    rows, columns = sent.shape
    total, information, snr = 0j, 0.0, 0.0
    for at in range(columns):
        overlap, match, own, other = 0j, 0j, 0.0, 0.0
        for row in range(rows):
            point, mirror = sent[row, at], sent[row, columns - 1 - at]
            match += (heard[row, at] - response[at] * point) * mirror
            overlap += point * mirror
            own, other = own + point.real**2 + point.imag**2, other + mirror.real**2 + mirror.imag**2
        weight = (response[at].real ** 2 + response[at].imag ** 2) / noise[at]
        total += match * response[at].conjugate() / noise[at]
        # The part of the mirror that looks like the point itself went into the response.
        information += weight * (other - (overlap.real**2 + overlap.imag**2) / own)
        snr += weight * own / (rows * columns)
    image = total * (1 / max(information, 1e-300))
    power = image.real**2 + image.imag**2
    return image if power * information > _MIN_EVIDENCE and power * snr > _MIN_HARM else 0j


def with_image(sent: Complexes, image: complex) -> Complexes:
    """What leaves a transmitter with `image` for `sent` (rows, used)."""
    return sent + image * sent[:, ::-1].conj()
