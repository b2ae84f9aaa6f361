"""The paper's two baselines, which are rules and search nothing."""

from __future__ import annotations

from optimizer.selection.problem import SelectionProblem
from optimizer.selection.result import Choice


def server_only(problem: SelectionProblem) -> Choice:
    """Baseline 1: send each requested view."""
    return tuple((wanted,) for wanted in problem.wanted)


def user_only(problem: SelectionProblem) -> Choice:
    """Baseline 2: send originals only; a user between two of them renders from both."""
    choice = originals_where_possible(problem)
    for user, used in enumerate(choice):
        past = used[0] % problem.steps
        if past:
            raise ValueError(
                f"user-only cannot serve requests[{user}]: rendering view {problem.requests[user]:g} from "
                f"originals needs a reach of {max(past, problem.steps - past) / problem.steps:.6g}. "
                "Raise reach, or choose another method."
            )
    return choice


def originals_where_possible(problem: SelectionProblem) -> Choice:
    """Baseline 2, but a user who cannot reach both originals is sent its request."""
    choice: list[tuple[int, ...]] = []
    for wanted, (left, right) in zip(problem.wanted, problem.windows, strict=True):
        below = wanted - wanted % problem.steps
        above = below + problem.steps
        choice.append((below, above) if below in left and above in right else (wanted,))
    return tuple(choice)
