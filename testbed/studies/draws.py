"""The random requests and channels of a study.

Each user has streams of its own, so that every point of a study sees the same luck: a point with one more
user, or another γ, differs from its neighbour by that alone.
"""

from __future__ import annotations

import zlib

import numpy as np
from numpy.typing import NDArray

from optimizer import ViewGrid

_REQUESTS, _CHANNELS, _SELECTION = range(3)


def request_odds(grid: ViewGrid, law: str, gamma: float) -> tuple[list[int], NDArray[np.float64]]:
    """The grid indices ranked from the centre outwards, and the probability of each. Both laws are assumed."""
    ranked = sorted(range(grid.size), key=lambda index: abs(2 * index - grid.size + 1))
    if law == "zipf":
        weights = np.arange(1.0, grid.size + 1) ** -gamma
    else:
        central = np.array([grid.steps <= index < grid.size - grid.steps for index in ranked])
        weights = np.where(central, 1 / max(central.sum(), 1), 2**-gamma / (~central).sum())
    return ranked, weights / weights.sum()


def draw_requests(
    grid: ViewGrid, law: str, gamma: float, users: int, draws: int, seed: int
) -> list[list[float]]:
    """(draws, users) requested views."""
    ranked, odds = request_odds(grid, law, gamma)
    luck = np.array([_stream(seed, _REQUESTS, user).random(draws) for user in range(users)]).T
    ranks = np.minimum(np.searchsorted(np.cumsum(odds), luck, side="right"), grid.size - 1)
    return [[grid.view(ranked[rank]) for rank in row] for row in ranks]


def draw_channels(
    mean_gains: tuple[float, ...], subcarriers: int, draws: int, seed: int
) -> NDArray[np.float64]:
    """(draws, K, N) independent exponential gains, for scoring only."""
    users = [
        _stream(seed, _CHANNELS, k).exponential(mean, (draws, subcarriers))
        for k, mean in enumerate(mean_gains)
    ]
    return np.stack(users, axis=1)


def selection_seed(requests: tuple[float, ...], seed: int) -> int:
    """A method's own seed. Its stream is apart from the scoring channels', which no method ever sees."""
    return int(_stream(seed, _SELECTION, zlib.crc32(repr(requests).encode())).integers(2**63))


def _stream(seed: int, purpose: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, index)))
