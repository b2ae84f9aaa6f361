"""Which subcarriers each view holds, what they cost it, and what an exchange would change.

Beside the N subcarriers each view v holds a blank, item N + v, so that a gift is an exchange for a blank.
"""

from typing import NamedTuple

import numpy as np

from optimizer.solver.curves import Curves, Floats, Ints, inner, kernel
from optimizer.solver.ladder import STRIDE, apply_trim, best_rungs, climb, trim
from optimizer.solver.water import fill, pour, surpluses


class Holdings(NamedTuple):
    """An assignment under search. Change `owner`, then `settle` the views concerned."""

    owner: Ints  # (N + views,)
    held: Ints  # (views, N): each view's subcarriers, in the first `count` places
    count: Ints  # (views,)
    cost: Floats  # (views,): watts, and the penalty on any shortfall
    code: Ints  # (views,)
    price: Floats  # (views, codes): watts for one more nat or bit
    surplus: Floats  # (views, codes, N + views): each item's profit at that price
    least: Floats  # (views, codes): the bound on the cost that this price gives
    rung: Ints  # (views, codes, N): each subcarrier's constellation at that price
    lone: Floats  # (views, N): the cost after only taking or only giving a subcarrier; NaN until asked
    trial: Ints  # (2, N): scratch for subcarriers and their rungs
    saving: Floats  # scratch for `trim`


@kernel
def new_holdings(curves: Curves, owner: Ints, worth: Floats) -> Holdings:
    """Settled holdings for `owner` (N,), with prices searched for from `worth` (views,), price times need."""
    views, codes, _, size = curves.table.shape
    widest = 0
    for c in range(codes):
        for m in range(1, curves.bits.shape[1]):
            widest = max(widest, curves.bits[c, m] - curves.bits[c, m - 1])
    state = Holdings(
        np.empty(size + views, np.int64),
        np.empty((views, size), np.int64),
        np.empty(views, np.int64),
        np.empty(views),
        np.empty(views, np.int64),
        np.empty((views, codes)),
        np.zeros((views, codes, size + views)),
        np.empty((views, codes)),
        np.empty((views, codes, size), np.int64),
        np.empty((views, size)),
        np.empty((2, size), np.int64),
        np.empty((size + 1, 2 * STRIDE * widest + 1)),
    )
    for n in range(size + views):
        state.owner[n] = owner[n] if n < size else n - size
    for v in range(views):
        for c in range(codes):
            state.price[v, c] = worth[v] / curves.need[v, c]
            if curves.bits.size:
                best_rungs(
                    curves.table[v, c],
                    curves.bits[c],
                    state.price[v, c],
                    state.surplus[v, c],
                    state.rung[v, c],
                )
        settle(curves, state, v)
    return state


@inner
def _load(curves: Curves, state: Holdings, v: int, c: int, held: Ints, cutoff: float) -> tuple[float, float]:
    """The cost and price of `held` under code `c`. A cost of `cutoff` or more may be overstated."""
    rungs, need = curves.table[v, c], curves.need[v, c]
    if curves.bits.size == 0:
        return fill(rungs, held, need, state.price[v, c], curves.penalty_w)
    rung = state.trial[1]
    for i in range(held.size):
        rung[i] = state.rung[v, c, held[i]]
    power, spare, price = climb(rungs, curves.bits[c], held, rung, int(need), state.price[v, c])
    if spare < 0:
        return power - curves.penalty_w * spare / need, curves.penalty_w / need
    if spare > 0 and power - price * spare < cutoff:
        power -= trim(rungs, curves.bits[c], held, rung, spare, state.saving)
    return power, price


@inner
def settle(curves: Curves, state: Holdings, v: int) -> None:
    """Bring all that is known of view `v` up to date with `owner`."""
    count = 0
    for n in range(state.held.shape[1]):
        state.lone[v, n] = np.nan
        if state.owner[n] == v:
            state.held[v, count] = n
            count += 1
    held = state.held[v, :count]
    state.count[v], state.cost[v], state.code[v] = count, np.inf, 0
    for c in range(curves.need.shape[1] - 1, -1, -1):
        cost, price = _load(curves, state, v, c, held, state.cost[v])
        if cost < state.cost[v]:
            state.cost[v], state.code[v] = cost, c
        if curves.bits.size == 0:
            surpluses(curves.table[v, c], price, state.surplus[v, c])
        else:
            best_rungs(curves.table[v, c], curves.bits[c], price, state.surplus[v, c], state.rung[v, c])
            for i in range(count):  # keeps the choice among subcarriers that tie at this price
                state.rung[v, c, held[i]] = state.trial[1, i]
        state.price[v, c] = price
        state.least[v, c] = price * curves.need[v, c]
        for n in held:
            state.least[v, c] -= state.surplus[v, c, n]


@inner
def least_after(state: Holdings, v: int, take: int, give: int) -> float:
    """A lower bound on `cost_after`, in constant time."""
    least = np.inf
    for c in range(state.least.shape[1]):
        least = min(least, state.least[v, c] - state.surplus[v, c, take] + state.surplus[v, c, give])
    return least


@inner
def cost_after(curves: Curves, state: Holdings, v: int, take: int, give: int, cutoff: float) -> float:
    """View `v`'s cost once it takes one item and gives another. `cutoff` or more may be overstated."""
    size = state.held.shape[1]
    alone, blank = min(take, give), max(take, give) >= size
    if blank:
        known: float = state.cost[v] if alone >= size else state.lone[v, alone]
        if not np.isnan(known):
            return known
        cutoff = np.inf
    count = 0
    for i in range(state.count[v]):
        state.trial[0, count] = state.held[v, i]
        count += state.held[v, i] != give
    if take < size:
        state.trial[0, count] = take
        count += 1
    best, codes = np.inf, state.least.shape[1]
    for turn in range(codes):
        c = (state.code[v] + turn) % codes
        if state.least[v, c] - state.surplus[v, c, take] + state.surplus[v, c, give] < min(best, cutoff):
            best = min(best, _load(curves, state, v, c, state.trial[0, :count], min(best, cutoff))[0])
    if blank:
        state.lone[v, alone] = best
    return best


@inner
def is_short(curves: Curves, state: Holdings, v: int) -> bool:
    """Whether view `v` cannot carry its need on what it holds."""
    return bool(state.price[v, state.code[v]] == curves.penalty_w / curves.need[v, state.code[v]])


@inner
def write_out(curves: Curves, state: Holdings, view: Ints, bits: Ints, power_w: Floats) -> None:
    """Fill each subcarrier's view (-1 if silent), bits (a modem's only) and power."""
    for v in range(state.cost.size):
        c, held, rung = state.code[v], state.held[v, : state.count[v]], state.trial[1]
        rungs, need = curves.table[v, c], curves.need[v, c]
        if curves.bits.size == 0:
            pour(rungs, held, need, state.price[v, c], power_w)
            continue
        for i in range(held.size):
            rung[i] = state.rung[v, c, held[i]]
        spare = climb(rungs, curves.bits[c], held, rung, int(need), state.price[v, c])[1]
        apply_trim(rungs, curves.bits[c], held, rung, spare, state.saving)
        for i in range(held.size):
            bits[held[i]], power_w[held[i]] = curves.bits[c, rung[i]], rungs[rung[i], held[i]]
    for n in range(view.size):
        view[n] = state.owner[n] if power_w[n] > 0 else -1
