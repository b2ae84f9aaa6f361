"""Local search by cyclic exchange: each view on a cycle takes one item and gives one to the next.

Moves, swaps and longer chains are all such cycles, thanks to the blanks. No view is on a cycle twice, so the
changes in their costs add up exactly. Chains grow a view at a time, and only the best to each item survives.
"""

from typing import NamedTuple

import numpy as np

from optimizer.solver.curves import Curves, Flags, Floats, Ints, inner, kernel
from optimizer.solver.holdings import Holdings, cost_after, least_after, settle

_MAX_LINKS = 7
_OFFERS = 3  # subcarriers that one view considers from each other view


class Chains(NamedTuple):
    """Scratch for the search. Row d of `root`, `parent` and `change` is about chains of d links."""

    offered: Flags  # (items, views): whether the view considers taking the item
    spare: Ints  # (views, N + 1): the items that each view considers giving
    spares: Ints  # (views,): how many
    value: Floats  # (items,): each item's profit to its owner
    root: Ints  # (links, items): where the chain that ends with this item in hand began; -1 if there is none
    parent: Ints  # (links, items): the item before
    change: Floats  # (links, items): the change in cost so far
    record: Floats  # (items,): the best promise of any chain to this item
    cycle: Ints  # (views, links + 2): the best cycle from each view, ended by -1
    gain: Floats  # (views,): its change in cost
    busy: Flags  # (views,)


@kernel
def _new_chains(views: int, size: int) -> Chains:
    items = size + views
    return Chains(
        np.empty((items, views), np.bool_),
        np.empty((views, size + 1), np.int64),
        np.empty(views, np.int64),
        np.empty(items),
        np.empty((_MAX_LINKS + 1, items), np.int64),
        np.empty((_MAX_LINKS + 1, items), np.int64),
        np.empty((_MAX_LINKS + 1, items)),
        np.empty(items),
        np.empty((views, _MAX_LINKS + 2), np.int64),
        np.empty(views),
        np.empty(views, np.bool_),
    )


@inner
def _make_offers(state: Holdings, chains: Chains) -> None:
    """Offer each view the subcarriers of each other view that it values most, compared with their owner."""
    views, size = state.held.shape
    chains.offered[:size] = False
    chains.offered[size:] = True
    for n in range(size + views):
        chains.value[n] = state.surplus[state.owner[n], state.code[state.owner[n]], n]
    for u in range(views):
        held = state.held[u, : state.count[u]]
        for v in range(views):
            surplus = state.surplus[v, state.code[v]]
            for _ in range(min(_OFFERS, held.size) if v != u else 0):
                choice, most = held[0], -np.inf
                for n in held:
                    if surplus[n] - chains.value[n] > most and not chains.offered[n, v]:
                        choice, most = n, surplus[n] - chains.value[n]
                chains.offered[choice, v] = True
        chains.spare[u, 0], chains.spares[u] = size + u, 1
        for n in held:
            wanted = False
            for v in range(views):
                wanted |= chains.offered[n, v]
            chains.spare[u, chains.spares[u]] = n
            chains.spares[u] += wanted


@inner
def _trace(chains: Chains, links: int, item: int, path: Ints) -> None:
    """Write the chain of `links` links that ends at `item` into `path`, root first."""
    for d in range(links, -1, -1):
        path[d] = item
        item = chains.parent[d, item]


@inner
def _extend(curves: Curves, state: Holdings, chains: Chains, links: int, take: int, grow: bool) -> None:
    """Hand `take`, the end of a chain, to each view not yet on it; close the cycle and, if `grow`, go on."""
    views, size = state.held.shape
    root, so_far = chains.root[links, take], chains.change[links, take]
    first = state.owner[root]
    chains.busy[:] = False
    item = take
    for d in range(links, -1, -1):
        chains.busy[state.owner[item]] = True
        item = chains.parent[d, item]
    for v in range(views):
        if chains.busy[v] or not chains.offered[take, v]:
            continue
        for give in chains.spare[v, int(take >= size) : chains.spares[v]]:
            # Every gainful cycle has a start from which it is ahead at each link, counting items in hand.
            level = state.cost[v] + chains.value[give] - chains.value[root] - so_far
            least = least_after(state, v, take, give)
            if least >= level:
                continue
            both = state.cost[v] + state.cost[first] + chains.gain[first] - so_far
            to_close = min(both - least_after(state, first, give, root), level)
            to_grow = level + chains.record[give] if grow else -np.inf
            if least >= max(to_close, to_grow):
                continue
            cost = cost_after(curves, state, v, take, give, max(to_close, to_grow))
            if cost < to_grow:
                chains.record[give] = cost - level
                chains.root[links + 1, give], chains.parent[links + 1, give] = root, take
                chains.change[links + 1, give] = so_far + cost - state.cost[v]
            if cost < to_close:
                better = cost + cost_after(curves, state, first, give, root, both - cost) - both
                if better < 0:
                    chains.gain[first] += better
                    _trace(chains, links, take, chains.cycle[first])
                    chains.cycle[first, links + 1] = give
                    chains.cycle[first, links + 2 :] = -1


@inner
def _rotate(state: Holdings, cycle: Ints, busy: Flags) -> None:
    """Carry out a cycle, unless one of its views is `busy` with a better one."""
    length = 0
    while length < cycle.size and cycle[length] >= 0:
        if busy[state.owner[cycle[length]]]:
            return
        length += 1
    first = state.owner[cycle[0]]
    for i in range(length):
        taker = state.owner[cycle[i + 1]] if i + 1 < length else first
        busy[taker] = True
        if cycle[i] < state.held.shape[1]:
            state.owner[cycle[i]] = taker


@inner
def _improve(curves: Curves, state: Holdings, chains: Chains, max_links: int, least_w: float) -> bool:
    """Carry out the best of the shortest cycles that save over `least_w`. False if there is none."""
    views, items = state.cost.size, state.owner.size
    chains.gain[:] = -least_w
    chains.cycle[:, 0] = -1
    chains.root[:] = -1
    for n in range(items):
        chains.root[0, n], chains.change[0, n], chains.record[n] = n, 0.0, 0.0
    found = False
    for links in range(max_links):
        for take in range(items):
            if chains.root[links, take] >= 0:
                _extend(curves, state, chains, links, take, links + 1 < max_links)
        for v in range(views):
            found |= chains.cycle[v, 0] >= 0
        if found:
            break
    chains.busy[:] = False
    for _ in range(views):
        best = 0
        for v in range(views):
            best = v if chains.gain[v] < chains.gain[best] else best
        if chains.cycle[best, 0] >= 0:
            _rotate(state, chains.cycle[best], chains.busy)
        chains.gain[best] = np.inf
    _settle_busy(curves, state, chains.busy)
    return found


@inner
def _total(state: Holdings) -> float:
    total = 0.0
    for cost in state.cost:
        total += cost
    return total


@inner
def _descend(curves: Curves, state: Holdings, chains: Chains, goal_w: float, least_gain: float) -> float:
    """Exchange until the cost reaches `goal_w` or no cycle saves `least_gain` of it. Returns the cost."""
    cost, deepest = _total(state), min(state.cost.size - 1, _MAX_LINKS)
    while cost > goal_w:
        _make_offers(state, chains)
        links = 1
        while not _improve(curves, state, chains, links, least_gain * cost):
            if links >= deepest:
                return cost
            links = deepest
        before, cost = cost, _total(state)
        if cost >= before:  # the saving was only rounding
            break
    return cost


@inner
def _kick(state: Holdings, chains: Chains, seed: int) -> int:
    """Change `owner` by a few offers taken at random, marking the views `busy`. Returns the next seed."""
    views, size = state.held.shape
    chains.busy[:] = False
    taken = 0
    for _ in range(64 * views):
        seed = seed * 48271 % 2147483647
        n, v = seed % size, seed // size % views
        if chains.offered[n, v]:
            chains.busy[v] = chains.busy[state.owner[n]] = True
            state.owner[n] = v
            taken += 1
            if taken == 3:
                break
    return seed


@kernel
def search(
    curves: Curves, state: Holdings, goal_w: float, least_gain: float, content_w: float, kicks: int
) -> None:
    """Descend towards `goal_w`; while above `content_w`, try up to `kicks` times from a nearby assignment."""
    views, size = state.held.shape
    chains = _new_chains(views, size)
    best_owner, best_w, seed = state.owner.copy(), np.inf, 20190101
    for attempt in range(kicks + 1):
        if attempt:
            _make_offers(state, chains)
            seed = _kick(state, chains, seed)
            _settle_busy(curves, state, chains.busy)
        cost = _descend(curves, state, chains, goal_w, least_gain)
        chains.busy[:] = False
        for n in range(size):
            if cost <= best_w:
                best_owner[n] = state.owner[n]
            elif state.owner[n] != best_owner[n]:
                chains.busy[state.owner[n]] = chains.busy[best_owner[n]] = True
                state.owner[n] = best_owner[n]
        _settle_busy(curves, state, chains.busy)
        best_w = min(best_w, cost)
        if best_w <= max(content_w, goal_w):
            break


@inner
def _settle_busy(curves: Curves, state: Holdings, busy: Flags) -> None:
    for v in range(busy.size):
        if busy[v]:
            settle(curves, state, v)
