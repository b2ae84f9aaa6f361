"""Problem 5's true optimum, by branch and bound."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from optimizer.selection.flat import flat_transmit_j, mean_gain_energy_j
from optimizer.selection.local import explore
from optimizer.selection.problem import SelectionProblem
from optimizer.selection.result import Choice

_MAX_BRANCHES = 1_500_000
_HEURISTIC_BUDGET = 2000


def mean_gain(problem: SelectionProblem) -> tuple[Choice, bool]:
    """Return the best choice found, and whether the search ran to its end."""
    cost = functools.partial(mean_gain_energy_j, problem)
    search = _Search(problem, explore(problem, problem.snr_per_w, cost, _HEURISTIC_BUDGET)[0])
    search.extend(0, 0, (), 0.0)
    return search.best, search.branches <= _MAX_BRANCHES


class _Search:
    """Serves the weakest user first, so that whoever opens a view fixes its price and others join free."""

    def __init__(self, problem: SelectionProblem, start: Choice) -> None:
        self.problem = problem
        self.best, self.best_j = start, mean_gain_energy_j(problem, start)
        self.branches = 0
        self.snr_per_w: list[float] = problem.snr_per_w.tolist()
        # Among equals, those with least freedom go first.
        self.order = sorted(
            range(problem.users), key=lambda k: (self.snr_per_w[k], len(problem.windows[k][0]))
        )
        self.choice = list(start)
        self.transmit_j = functools.cache(functools.partial(flat_transmit_j, problem))
        self.visited: dict[tuple[int, int, tuple[float, ...]], float] = {}

    def extend(self, depth: int, sent: int, gains: tuple[float, ...], synthesis_j: float) -> None:
        """Try every way to serve the users from `depth` on; `sent` has a bit for each view opened."""
        problem = self.problem
        energy_j = synthesis_j + (self.transmit_j(gains) if gains else 0.0)
        state = (depth, sent, gains)
        if energy_j >= self.best_j * (1 - 1e-12) or self.visited.get(state, float("inf")) <= synthesis_j:
            return
        if depth == problem.users:
            self.best, self.best_j = tuple(self.choice), energy_j
            return
        self.visited[state] = synthesis_j
        user = self.order[depth]
        for used in self._options(user, sent):
            self.branches += 1
            if self.branches > _MAX_BRANCHES:
                return
            opened = [view for view in used if not sent >> view & 1]
            added_j = problem.server_synthesis_j * sum(view % problem.steps > 0 for view in opened)
            self.choice[user] = used
            self.extend(
                depth + 1,
                sent | 1 << used[0] | 1 << used[-1],
                gains + (self.snr_per_w[user],) * len(opened),
                synthesis_j + added_j + problem.render_j[user] * (len(used) - 1),
            )

    def _options(self, user: int, sent: int) -> Iterator[tuple[int, ...]]:
        """A side with an open view needs no other: a later user can open one, at no higher a price."""
        wanted = self.problem.wanted[user]
        yield (wanted,)
        if not sent >> wanted & 1:
            left, right = (
                [view for view in side if sent >> view & 1][:1] or side for side in self.problem.windows[user]
            )
            yield from ((a, b) for a in left for b in right)
