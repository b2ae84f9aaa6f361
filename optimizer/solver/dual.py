"""The dual of the relaxed allocation: one water level a view, by Newton's method.

At given levels each subcarrier goes to the view that profits most from it, which bounds the power from
below. A softmax shares it instead, so that ties have a gradient, and its temperature falls in stages.
"""

import numpy as np

from optimizer.solver.curves import HUGE_W, MAX_NATS, MAX_POWER, Curves, Floats, Ints, inner, kernel
from optimizer.solver.water import find_level, nats_at, power_at

_MAX_EVALUATIONS = 600
_MAX_LOG_STEP = 2.0
_COOLING = 0.2
_NEGLIGIBLE = 16.0  # temperatures below the best profit


@inner
def _share_out(
    table: Floats, level: Floats, heat: float, nats: Floats, share: Floats
) -> tuple[float, float, float]:
    """Fill `nats` and `share` (N, views). Returns the summed profit: best, softened, and as shared."""
    size, views = share.shape
    for v in range(views):
        rows, log_level = table[v, 0], np.log(level[v])
        for n in range(size):
            nats[n, v] = nats_at(rows, n, log_level)
            share[n, v] = level[v] * nats[n, v] - power_at(rows, n, level[v])
    hard = entropy = loss = 0.0
    product, cold = 1.0, 1 / heat
    for n in range(size):
        best = 0.0
        for v in range(views):
            best = max(best, share[n, v])
        total = lost = 0.0
        for v in range(views):
            behind = (best - share[n, v]) * cold
            share[n, v] = 0.0 if behind > _NEGLIGIBLE else 1.0 if behind == 0 else np.exp(-behind)
            total += share[n, v]
            lost += share[n, v] * behind
        if total > 1:
            for v in range(views):
                share[n, v] *= 1 / total
            loss += lost / total
            product *= total
            if product > 1e200:
                entropy, product = entropy + np.log(product), 1.0
        hard += best
    return hard, hard + heat * (entropy + np.log(product)), hard - heat * loss


@inner
def _derivatives(
    curves: Curves, level: Floats, heat: float, nats: Floats, share: Floats, slope: Floats, bend: Floats
) -> None:
    """Fill the gradient and the lower half of minus the Hessian, for relative changes of the levels."""
    size, views = share.shape
    bend[:] = 0.0
    cold = 1 / heat
    for v in range(views):
        slope[v] = level[v] * curves.need[v, 0]
    for n in range(size):
        for v in range(views):
            if share[n, v] > 0 and nats[n, v] > 0:
                worth = level[v] * nats[n, v]
                taken = share[n, v] * worth
                slope[v] -= taken
                if nats[n, v] < curves.table[v, 0, MAX_NATS, n]:
                    bend[v, v] += share[n, v] * level[v]
                if share[n, v] < 1:
                    bend[v, v] += taken * cold * (worth - taken)
                    for u in range(v):
                        bend[v, u] -= taken * cold * share[n, u] * level[u] * nats[n, u]
    for v in range(views):
        # A view that wins nothing has no curvature; this holds its step to a finite one.
        bend[v, v] = (
            bend[v, v] * (1 + 1e-12) + abs(slope[v]) / _MAX_LOG_STEP + 1e-12 * level[v] * curves.need[v, 0]
        )


@inner
def _newton_step(slope: Floats, bend: Floats, step: Floats) -> float:
    """Solve `bend · step = slope` by Cholesky's method, in place. Returns the rise that it promises."""
    views = slope.size
    for v in range(views):
        for u in range(v + 1):
            rest = bend[v, u]
            for k in range(u):
                rest -= bend[v, k] * bend[u, k]
            bend[v, u] = rest / bend[u, u] if u < v else np.sqrt(max(rest, 1e-14 * bend[v, v]))
        step[v] = slope[v]
        for k in range(v):
            step[v] -= bend[v, k] * step[k]
        step[v] /= bend[v, v]
    rise = 0.0
    for v in range(views - 1, -1, -1):
        for k in range(v + 1, views):
            step[v] -= bend[k, v] * step[k]
        step[v] /= bend[v, v]
        rise += step[v] * slope[v]
    return rise


@kernel
def _first_levels(curves: Curves, level: Floats) -> bool:
    """Set the levels of equal time-sharing. False if a view falls short even alone; it gets the top level."""
    views, size = level.size, curves.table.shape[3]
    everything = np.arange(size)
    for v in range(views):
        rows, need = curves.table[v, 0], curves.need[v, 0]
        capacity = rows[MAX_NATS].sum()
        if capacity < need:
            for u in range(views):
                level[u] = 1 / (curves.table[u, 0, MAX_NATS].sum() + 1 / HUGE_W)
            return False
        level[v] = np.exp(find_level(rows, everything, min(need * views, 0.9 * capacity), 0.0))
    return True


@inner
def _typical_power(curves: Curves, level: Floats) -> float:
    """About the mean power of a subcarrier at these levels: the unit of temperature."""
    size = curves.table.shape[3]
    total = 0.0
    for v in range(level.size):
        total += level[v] * min(curves.need[v, 0], size / level.size)
    return total / size


@inner
def _most_power(curves: Curves) -> float:
    """No feasible assignment spends more than this."""
    total = 0.0
    for n in range(curves.table.shape[3]):
        most = 0.0
        for v in range(curves.table.shape[0]):
            most = max(most, curves.table[v, 0, MAX_POWER, n])
        total += most
    return total


@inner
def _round(nats: Floats, share: Floats, owed: Floats, owner: Ints) -> None:
    """Give each subcarrier to the sharer that is owed the most, so that ties split in proportion."""
    size, views = share.shape
    owed[:] = 0.0
    for n in range(size):
        chosen, most = 0, -np.inf
        for v in range(views):
            owed[v] += share[n, v] * nats[n, v]
            claim = owed[v] / nats[n, v] if nats[n, v] > 0 else -1e9
            if share[n, v] > 0.2 / views and claim > most:
                chosen, most = v, claim
        owner[n] = chosen
        owed[chosen] -= nats[n, chosen]


@kernel
def solve_dual(curves: Curves, tolerance: float, limit_w: float, level: Floats, owner: Ints) -> float:
    """A lower bound on the power, about `tolerance` (relative) below the relaxation's optimum.

    Fills `level` (views,) and a rounded `owner` (N,). Returns inf once the bound proves that nothing fits
    under `limit_w` and the subcarriers' own limits.
    """
    views, size = level.size, owner.size
    if not _first_levels(curves, level):
        return np.inf
    nats, share = np.empty((size, views)), np.empty((size, views))
    slope, step, start, bend = np.empty(views), np.empty(views), np.empty(views), np.empty((views, views))
    limit_w = min(limit_w, _most_power(curves)) * (1 + 1e-9)
    warmth, bound, reached, rise, stride = 1.0, 0.0, -np.inf, 0.0, 0.0
    heat = warmth * _typical_power(curves, level)
    for _ in range(_MAX_EVALUATIONS):
        hard, soft, shared = _share_out(curves.table, level, heat, nats, share)
        worth = 0.0
        for v in range(views):
            worth += level[v] * curves.need[v, 0]
        bound = max(bound, worth * (1 - 1e-13) - hard)
        if bound > limit_w:
            return np.inf
        if worth - soft < reached + 0.05 * stride * rise and stride > 1e-6:
            stride *= 0.35
        else:
            reached = worth - soft
            _derivatives(curves, level, heat, nats, share, slope, bend)
            rise = _newton_step(slope, bend, step)
            longest = 0.0
            for v in range(views):
                start[v] = level[v]
                longest = max(longest, abs(step[v]))
            stride = min(1.0, 2 * _MAX_LOG_STEP / longest)
            settled = rise < 0.3 * heat and (longest < 0.5 or rise < 1e-9 * heat)
            if settled and hard - shared + rise <= tolerance * bound:
                break
            warmth *= _COOLING if settled else 1.0
            wanted = warmth * _typical_power(curves, level)
            if settled or not heat / 3 < wanted < 3 * heat:
                heat, reached = wanted, -np.inf
        for v in range(views):
            level[v] = min(start[v] * np.exp(stride * step[v]), 1e20 * HUGE_W)
    _round(nats, share, step, owner)
    return bound
