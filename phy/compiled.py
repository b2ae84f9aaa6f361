"""How the modem's inner loops are compiled."""

from numba import njit

# Sums may be reordered, which lets them vectorise, but infinity and NaN keep their meaning.
kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})
