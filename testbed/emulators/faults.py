"""Faults of emulated radios, written "receiver 1: unplugged" or "receiver 1: unplugged from 2 to 3.5"."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from testbed.errors import InputError

_FAULT = re.compile(
    r"(?P<label>[^:]+?) *: *(?P<name>\S+)"
    r"(?: +from +(?P<start>\d+(?:\.\d+)?))?(?: +to +(?P<end>\d+(?:\.\d+)?))?"
)


@dataclass(frozen=True)
class Fault:
    label: str
    name: str
    start_s: float = -math.inf  # both count from the first burst
    end_s: float = math.inf


def parse_fault(text: str, labels: Collection[str]) -> Fault:
    match = _FAULT.fullmatch(text.strip())
    if match is None or match["label"] not in labels:
        raise InputError(
            f'cannot read the fault {text!r}. Write "RADIO: NAME", optionally followed by "from 2 to 3" '
            f"in seconds after the first burst. The radios are: {', '.join(labels)}"
        )
    return Fault(match["label"], match["name"], float(match["start"] or "-inf"), float(match["end"] or "inf"))
