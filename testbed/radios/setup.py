"""What a node is given to open its radio with."""

from __future__ import annotations

import msgspec

from testbed.bench import Bench
from testbed.scenario import Scenario


class RadioSetup(msgspec.Struct, frozen=True):
    """Only the radio reads this: the modem behind it never sees the simulator's settings."""

    scenario: Scenario
    bench: Bench | None
    seed: int
    sample_rate_hz: float
    air: str = ""  # the ipc:// endpoint over which simulated radios pass their bursts
