"""Means over request draws crossed with channel draws, and their confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Estimate:
    """A table of energies, request draws × channel draws, kept as its row and column means.

    Subtracting two that share their draws gives the paired difference, whose interval is much the narrower.
    """

    by_request: NDArray[np.float64]  # (request draws,)
    by_channel: NDArray[np.float64]  # (channel draws,)

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(self.by_request - other.by_request, self.by_channel - other.by_channel)

    def __mul__(self, factor: float) -> Estimate:
        return Estimate(factor * self.by_request, factor * self.by_channel)

    @property
    def mean(self) -> float:
        """The mean over all draws."""
        return float(self.by_request.mean())

    @property
    def half_width(self) -> float:
        """Half of the 95 % interval. All requests meet the same channels, so the two variances add."""
        from scipy.special import stdtrit

        parts = [
            (v.var(ddof=1) / v.size, v.size - 1) for v in (self.by_request, self.by_channel) if v.size > 1
        ]
        variance = sum(part for part, _ in parts)
        if variance == 0:
            return 0.0
        freedom = 1 / sum((part / variance) ** 2 / count for part, count in parts)  # Welch and Satterthwaite
        return float(stdtrit(freedom, 0.975)) * math.sqrt(variance)

    @property
    def sign(self) -> int:
        """1 or -1 where the whole interval lies above or below zero, and otherwise 0."""
        return int(np.sign(self.mean)) if abs(self.mean) > self.half_width else 0
