"""One user's simulated channel on one core, beside the same work in plain numpy and scipy."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.signal import oaconvolve
from threadpoolctl import threadpool_limits

from phy.channel import PRESETS, Link, Rayleigh, Sender

RATE_HZ = 25e6
SAMPLES = 2_500_000  # one slot at full airtime
TARGET_RATIO = 8.0


def rate(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of a few runs, in MS/s of CPU time."""
    work()
    spent_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        spent_s.append(time.process_time() - start_s)
    return SAMPLES / min(spent_s) / 1e6


def main() -> None:
    rng = np.random.default_rng(0)
    sent = rng.standard_normal(2 * SAMPLES, np.float32).view(np.complex64)
    link = Link(0, 0, RATE_HZ, Rayleigh.exponential(2.5, 10), mean_gain=1e-6, noise_w=1e-9)
    taps = link.rays(0).weights[0].astype(np.complex64)

    def plain() -> object:
        turned = oaconvolve(sent, taps)[:SAMPLES] * np.exp(
            np.arange(SAMPLES, dtype=np.float32) * np.complex64(1e-3j)
        )
        return turned + np.float32(2e-4) * rng.standard_normal(2 * SAMPLES, np.float32).view(np.complex64)

    peer = rate(plain, 2)
    print(f"{'numpy and scipy, no flaws':32}{peer:6.0f} MS/s")
    links = {
        "no flaws": link,
        "20 Hz of Doppler": replace(link, doppler_hz=20),
        "pluto, 50 ppm apart": replace(link, flaws=PRESETS["pluto"], oscillators_apart_ppm=50),
    }
    rates = {
        name: rate(lambda case=case: sum(map(len, case.arrive(sent, 0)))) for name, case in links.items()
    }
    rates["pluto's transmitter"] = rate(lambda: Sender(0, RATE_HZ, PRESETS["pluto"]).transmit(sent, 0))
    for name, ours in rates.items():
        print(f"{name:32}{ours:6.0f} MS/s {ours / peer:5.1f} times")
    if rates["no flaws"] < TARGET_RATIO * peer:
        raise SystemExit(f"the channel is not {TARGET_RATIO:g} times as fast as the plain one")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
