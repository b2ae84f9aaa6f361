"""Allocation and bit loading: speed beside cvxpy, growth with size, and use of the cores.

Run as `python benchmarks/allocation.py`; exits with 1 if `allocate` is under 50 times as fast as cvxpy.
With `--milp` it compares bit loading with an integer programme instead, which takes a few minutes.
"""

import contextlib
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from optimizer import (
    AllocationProblem,
    InfeasibleError,
    LoadingProblem,
    ModemTable,
    allocate,
    allocate_batch,
    allocate_draws,
    load_bits,
    solve_relaxation,
)
from phy.coding import snr_table

TARGET_RATIO = 50
TABLE = ModemTable(*snr_table())
CODED_BITS = np.array([158, 119, 106, 95])  # about what 18.59 Mbit/s needs, framing included
RNG = np.random.default_rng(0)


def rayleigh(*shape):
    return RNG.exponential(1e-6, shape)


def shannon(gains):
    """One view a user, at the load per subcarrier of the paper's five views on 64."""
    users, size = gains.shape
    return AllocationProblem(
        18.59e6 * size / 64 * 5 / users, 312500.0, 1e-9, [[k] for k in range(users)], gains
    )


def modem(gains, views=5, **limits):
    users, size = gains.shape
    groups = [range(v, users, views) for v in range(views)]
    return LoadingProblem(gains, 1e-9, groups, np.ceil(CODED_BITS * size / 64 * 5 / views), TABLE, **limits)


def build_and_allocate(gains):
    return allocate(shannon(gains))


def build_and_relax(gains):
    return solve_relaxation(shannon(gains))


def build_and_load(gains, **settings):
    with contextlib.suppress(InfeasibleError):
        load_bits(modem(gains, **settings))


def median_ms(function, inputs, clock=time.process_time):
    times = []
    for item in inputs:
        start = clock()
        function(item)
        times.append(clock() - start)
    return 1e3 * np.median(times)


def against_cvxpy():
    draws = rayleigh(60, 5, 64)
    # In turns, so that a change in the machine's load falls on both.
    turns = [
        [median_ms(call, part) for call in (build_and_allocate, build_and_relax)]
        for part in np.split(draws, 3)
    ]
    ours, theirs = np.mean(turns, axis=0)
    print(
        f"5 views, 64 subcarriers, building included: allocate {ours:.3f} ms, cvxpy with Clarabel {theirs:.1f} ms"
    )
    print(f"ratio {theirs / ours:.0f} (target {TARGET_RATIO})")
    return theirs / ours


def growth():
    print("\nviews  subcarriers  allocate ms  over bound %  load_bits ms")
    for views, size in ((2, 64), (5, 64), (8, 64), (32, 64), (5, 512), (32, 512), (5, 4096), (32, 4096)):
        draws = rayleigh(21 if size == 64 else 3, views, size)
        gap = np.median([found.power_w.sum() / found.bound_w - 1 for found in map(build_and_allocate, draws)])
        ours, loading = (
            median_ms(build_and_allocate, draws),
            median_ms(partial(build_and_load, views=views), draws),
        )
        print(f"{views:5} {size:12} {ours:12.2f} {100 * gap:13.3f} {loading:13.2f}")


def loading_times():
    print("\nload_bits, 5 views, 64 subcarriers, building included")
    for name, users, limits in (
        ("5 users", 5, {}),
        ("50 users", 50, {}),
        ("25 dB ceiling, 0.3 W a subcarrier", 5, {"snr_ceiling_db": 25.0, "max_subcarrier_power_w": 0.3}),
        ("refused: 1 W in all", 5, {"max_power_w": 1.0}),
        ("refused: 20 dB ceiling", 5, {"snr_ceiling_db": 20.0}),
    ):
        print(f"{name:36} {median_ms(partial(build_and_load, **limits), rayleigh(101, users, 64)):6.2f} ms")


def batches():
    draws = rayleigh(3000, 5, 64)
    problems = [shannon(gains) for gains in draws]
    print("\nallocations a second, by the wall clock: on one core, on all")
    for name, call in (
        ("allocate_batch", lambda workers: allocate_batch(problems, workers=workers)),
        ("allocate_draws", lambda workers: allocate_draws(problems[0], draws, workers=workers)),
    ):
        one, every = (
            1e3 * len(draws) / median_ms(call, [workers] * 3, time.perf_counter) for workers in (1, None)
        )
        print(f"{name} {one:8.0f} {every:8.0f}")


def against_milp():
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.support.allocation_cases import milp_w

    print("load_bits, 5 views, 64 subcarriers: dB over the MILP's best, and over its proved bound")
    for gains in rayleigh(6, 5, 64):
        problem = modem(gains)
        found_db, bound_db = 10 * np.log10(load_bits(problem).power_w.sum() / np.array(milp_w(problem, 5e-4)))
        print(f"{found_db:7.3f} {bound_db:7.3f}", flush=True)


def main():
    build_and_relax(rayleigh(5, 64))  # imports and compilation are not timed
    build_and_allocate(rayleigh(5, 64))
    if "--milp" in sys.argv:
        against_milp()
        return 0
    ratio = against_cvxpy()
    growth()
    loading_times()
    batches()
    return int(ratio < TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
