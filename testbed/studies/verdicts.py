"""The paper's claims, judged by paired differences and their 95 % intervals."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from testbed.studies.estimates import Estimate

Energies = Mapping[str, Estimate]  # by method
Curve = Mapping[str, Energies]  # by the point's name, in the order of the axis

NAMES = {
    "server-only": "Baseline 1",
    "user-only": "Baseline 2",
    "dc": "Algorithm 1",
    "sample-average": "sample-average",
}
_PAPER_METHODS = ("dc", "server-only", "user-only")

Finding = Literal["holds", "fails", "inconclusive"]


@dataclass(frozen=True)
class Verdict:
    """One claim, and what the draws say of it."""

    claim: str
    by: Literal["paper", "viewcast"]
    verdict: Finding
    evidence: str


def judge(by_users: Curve, by_gamma: Curve) -> list[Verdict]:
    """Judge each claim on the two panels, whose shared point has one name."""
    verdicts = []
    for curve, direction, words in ((by_users, 1, "rises with K"), (by_gamma, -1, "falls with γ")):
        for method in _PAPER_METHODS:
            values = {name: point[method] for name, point in curve.items()}
            verdicts.append(Verdict(f"{NAMES[method]}'s energy {words}", "paper", *trend(values, direction)))
    points = {**by_users, **by_gamma}
    for lower, higher in itertools.combinations(_PAPER_METHODS, 2):
        savings = {name: point[higher] - point[lower] for name, point in points.items()}
        verdicts.append(
            Verdict(f"{NAMES[lower]} costs less than {NAMES[higher]}", "paper", *everywhere(savings))
        )
    for curve, direction, words in ((by_users, 1, "large K"), (by_gamma, -1, "small γ")):
        for baseline in _PAPER_METHODS[1:]:
            gains = {name: point[baseline] - point["dc"] for name, point in curve.items()}
            claim = f"Algorithm 1's gain over {NAMES[baseline]} is largest at {words}"
            verdicts.append(Verdict(claim, "paper", *peak(gains, direction)))
    for method in _PAPER_METHODS:
        # Methods often make the same choice, so ours is judged against a margin and not against zero.
        _, evidence = everywhere({name: p[method] - p["sample-average"] for name, p in points.items()})
        finding, _ = everywhere({name: p[method] * 1.02 - p["sample-average"] for name, p in points.items()})
        claim = f"sample-average never costs 2 % more than {NAMES[method]}"
        verdicts.append(Verdict(claim, "viewcast", finding, evidence))
    return verdicts


def trend(values: Mapping[str, Estimate], direction: int) -> tuple[Finding, str]:
    """Holds if the ends differ in `direction` and no step goes against it; fails if either goes against it."""
    names = list(values)
    whole = values[names[-1]] - values[names[0]]
    against = [b for a, b in itertools.pairwise(names) if (values[b] - values[a]).sign == -direction]
    evidence = f"{_mj(whole)} from {names[0]} to {names[-1]}"
    if against:
        evidence += f"; goes the other way at {'; '.join(against)}"
    return _finding(whole.sign == direction, bool(against) or whole.sign == -direction), evidence


def everywhere(savings: Mapping[str, Estimate]) -> tuple[Finding, str]:
    """Holds if the saving is positive at every point; fails if it is negative at any."""
    signs = [saving.sign for saving in savings.values()]
    least = min(savings, key=lambda name: savings[name].mean)
    evidence = (
        f"less at {signs.count(1)} of {len(signs)} points, more at {signs.count(-1)}; "
        f"least saving {_mj(savings[least])} at {least}"
    )
    return _finding(min(signs) > 0, min(signs) < 0), evidence


def peak(gains: Mapping[str, Estimate], direction: int) -> tuple[Finding, str]:
    """Holds if there is a gain at the end that `direction` points to, and more than at the other end.

    Fails if there is a loss there, or more gain at any other point.
    """
    names = list(gains)[::direction]
    end = gains[names[-1]]
    beaten = [name for name in names[:-1] if (gains[name] - end).sign > 0]
    evidence = f"{_mj(end)} at {names[-1]}, against {_mj(gains[names[0]])} at {names[0]}"
    if beaten:
        largest = max(beaten, key=lambda name: gains[name].mean)
        evidence += f"; {_mj(gains[largest])} at {largest}" * (largest != names[0])
    return _finding(end.sign > 0 and (end - gains[names[0]]).sign > 0, end.sign < 0 or bool(beaten)), evidence


def _finding(supported: bool, contradicted: bool) -> Finding:
    return "fails" if contradicted else "holds" if supported else "inconclusive"


def _mj(estimate: Estimate) -> str:
    digits = 1 if estimate.half_width > 1e-3 else 2 if estimate.half_width > 1e-4 or not estimate.mean else 4
    return f"{1e3 * estimate.mean:+.{digits}f} ± {1e3 * estimate.half_width:.{digits}f} mJ"
