"""Problem 5's channel: each view has one gain on all subcarriers, and any real share of them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from optimizer.selection.problem import Floats, SelectionProblem
from optimizer.selection.result import Choice, grouping, synthesis_j

MAX_MEAN_NATS = 300.0  # a subcarrier; beyond it powers would overflow, and count as infinite


def mean_gain_energy_j(problem: SelectionProblem, choice: Choice) -> float:
    """Problem 5's objective: each group is priced by its weakest mean gain."""
    snr_per_w = problem.snr_per_w.tolist()
    weakest = [min(snr_per_w[user] for user in group) for group in grouping(choice)]
    return flat_transmit_j(problem, weakest) + synthesis_j(problem, choice)


def flat_transmit_j(problem: SelectionProblem, snr_per_w: Sequence[float]) -> float:
    """The least transmit energy for views with these gains over noise."""
    if len(snr_per_w) * problem.rate_nats > MAX_MEAN_NATS * problem.subcarriers:
        return math.inf
    log_snr = np.log(np.array(snr_per_w, dtype=np.float64))
    nats = flat_nats(log_snr, problem.rate_nats, float(problem.subcarriers))
    return problem.slot_s * problem.rate_nats * float(np.dot(np.expm1(nats) / nats, np.exp(-log_snr)))


@njit(cache=True, nogil=True, error_model="numpy")
def flat_nats(log_snr: Floats, rate_nats: float, subcarriers: float) -> Floats:
    """(views,) x, the nats on each subcarrier of a view at the optimum; it takes rate_nats/x subcarriers.

    There a subcarrier is worth the same to all: ((x - 1)·e^x + 1)/snr. Newton's method, on logarithms.
    """
    views = log_snr.size
    nats = np.full(views, views * rate_nats / subcarriers)
    worth, slope = np.empty(views), np.empty(views)
    for _ in range(100):
        used = weight = weighted = 0.0
        for v in range(views):
            x = nats[v]
            rest = x + math.expm1(-x) if x > 1e-4 else x * x * (0.5 - x / 6)
            worth[v], slope[v] = x + math.log(rest) - log_snr[v], x * x / rest
            used += rate_nats / x
            weight += rate_nats / x / slope[v]
            weighted += rate_nats / x / slope[v] * worth[v]
        common = (used * math.log(used / subcarriers) + weighted) / weight
        largest = 0.0
        for v in range(views):
            step = (common - worth[v]) / slope[v]
            nats[v] *= math.exp(min(max(step, -1.0), 1.0))
            largest = max(largest, abs(step))
        if largest < 1e-6:
            break
    return nats
