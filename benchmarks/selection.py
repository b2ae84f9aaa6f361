"""How long view selection takes, and how good its choices are. Run: python benchmarks/selection.py

Times are CPU seconds once compiled. The peer is the paper's own method, `dc`, in the same run.
"""

import statistics
import sys
import time

import numpy as np

from optimizer import (
    AllocationProblem,
    ModemPricing,
    ModemTable,
    SelectionProblem,
    allocate_draws,
    select,
)
from phy.coding import snr_table

TARGETS_S = {5: 0.5, 50: 10.0}
INFORMATION_BITS = 77  # a view's share of a 4 µs symbol at 18.59 Mbit/s, with framing


def problems(users, count, rng):
    """Random requests; every other problem has its mean gains spread over 20 dB."""
    return [
        SelectionProblem(1 + rng.integers(0, 21, users) / 5, 1e-6 * 10 ** (i % 2 * rng.uniform(-1, 1, users)))
        for i in range(count)
    ]


def rayleigh(problem, draws, rng):
    return rng.exponential(np.array(problem.mean_gains)[:, None], (draws, problem.users, problem.subcarriers))


def timed(problem, method, **options):
    start_s = time.process_time()
    selection = select(problem, method, **options)
    return selection, time.process_time() - start_s


def energy_j(problem, selection, gains):
    slot = AllocationProblem(
        problem.rate_bps, problem.spacing_hz, problem.noise_w, selection.groups, gains[0]
    )
    return problem.slot_s * allocate_draws(slot, gains).power_w.sum(axis=1).mean() + selection.synthesis_j


def report(name, users, runs, peer_s=None):
    """Print a row, and return the median and the worst time."""
    times_s = [seconds for _, seconds in runs]
    median_s, exact = statistics.median(times_s), sum(selection.exact for selection, _ in runs)
    ratio = f"{peer_s / median_s:7.1f}" if peer_s else ""
    print(f"{name:32}{users:6}{median_s:10.3f}{max(times_s):10.3f}{exact:5}/{len(runs):<3}{ratio}")
    return median_s, max(times_s)


def main():
    rng = np.random.default_rng(0)
    table = ModemTable(*snr_table())
    pricing = ModemPricing(table, np.ceil(INFORMATION_BITS / table.code_rates))
    (warm,) = problems(2, 1, rng)
    select(warm, "dc"), select(warm), select(warm, pricing=pricing)

    print(f"{'method':32}{'users':>6}{'median s':>10}{'worst s':>10}{'exact':>8}{'dc over it':>12}")
    five = problems(5, 20, rng)
    runs = {method: [timed(p, method) for p in five] for method in ("dc", "mean-gain", "sample-average")}
    dc_s, _ = report("dc", 5, runs["dc"])
    report("mean-gain", 5, runs["mean-gain"], dc_s)
    worst_s = {5: report("sample-average", 5, runs["sample-average"], dc_s)[1]}
    modem = [timed(p, "sample-average", channels=rayleigh(p, 32, rng), pricing=pricing) for p in five]
    worst_s[5] = max(worst_s[5], report("sample-average, modem, 32 draws", 5, modem, dc_s)[1])
    for users, method in ((10, "sample-average"), (50, "sample-average"), (50, "mean-gain")):
        _, seconds = report(method, users, [timed(p, method) for p in problems(users, 4, rng)])
        worst_s.setdefault(users, seconds)

    pairs = zip(runs["dc"], runs["mean-gain"], strict=True)
    near = sum(found.energy_j < 1.01 * best.energy_j for (found, _), (best, _) in pairs)
    print(f"\ndc is within 1 % of Problem 5's optimum on {near} of {len(five)} problems.")
    print("Modelled energy over sample-average's, on 200 fresh draws: least, mean, most")
    chosen = {method: [selection for selection, _ in runs[method]] for method in ("sample-average", "dc")}
    chosen |= {method: [select(p, method) for p in five] for method in ("server-only", "user-only")}
    fresh = [rayleigh(problem, 200, rng) for problem in five]
    scores = {method: np.array(list(map(energy_j, five, found, fresh))) for method, found in chosen.items()}
    ours = scores.pop("sample-average")
    for method, energies_j in scores.items():
        print(f"  {method:12}" + "".join(f"{of(energies_j / ours):7.3f}" for of in (np.min, np.mean, np.max)))

    missed = [f"{users} users in {limit} s" for users, limit in TARGETS_S.items() if worst_s[users] >= limit]
    missed += [f"within 2 % of {method}" for method in scores if (ours > 1.02 * scores[method]).any()]
    if missed:
        sys.exit(f"sample-average missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
