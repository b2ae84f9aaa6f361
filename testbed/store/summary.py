"""A run's headline figures, gathered in one pass over its slots."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from msgspec import Struct

from testbed.radios.base import Source
from testbed.scenario import Scenario
from testbed.store.records import Header, Slot, UserSlot

_ENERGIES = ("model", "planned", "measured", "synthesis")


class UserSummary(Struct, frozen=True, kw_only=True):
    """One user over the run. `request` and `uses` are the last slot's."""

    request: float
    uses: tuple[float, ...]
    blocks: int
    blocks_lost: int
    goodput_bps: float  # of its worst view, scaled to full airtime
    mean_gain_db: list[float] | None  # (N,); None if it never reported a channel
    slots_absent: int
    slots_in_outage: int
    evm_db: float | None
    psnr_db: float | None  # this and the next two: only with video
    ssim: float | None
    stalls: int | None
    events: dict[str, int]


class Summary(Struct, frozen=True, kw_only=True):
    """What `viewcast run --json` prints. docs/running.md defines each key."""

    source: Source
    calibrated: bool
    out: str
    seed: int
    slots: int
    slots_missed: int
    airtime: float
    transmitted_views: tuple[float, ...]
    energy_j: dict[str, float | None]
    radiated_j: float
    margin_db: float | None
    sample_rate_hz: float
    subcarriers: tuple[int, ...]
    turnaround_ms: dict[str, float | None]
    users: list[UserSummary]
    events: dict[str, int]
    messages_dropped: dict[str, int]
    notes: tuple[str, ...]


class _Mean:
    def __init__(self) -> None:
        self.total = self.weight = 0.0

    def add(self, value: float | None, weight: float = 1.0) -> None:
        if value is not None:
            self.total += value * weight
            self.weight += weight

    @property
    def value(self) -> float | None:
        return self.total / self.weight if self.weight else None


class _UserTally:
    def __init__(self, request: float, subcarriers: int) -> None:
        self.last = UserSlot(request=request, uses=(), status="absent", views=())
        self.blocks = self.lost = self.soundings = self.stalls = 0
        self.left_bytes = self.right_bytes = 0
        self.gains = np.zeros(subcarriers)
        self.evm, self.psnr, self.ssim = _Mean(), _Mean(), _Mean()
        self.statuses: Counter[str] = Counter()
        self.events: Counter[str] = Counter()
        self.has_video = False

    def add(self, user: UserSlot) -> None:
        self.last = user
        self.statuses[user.status] += 1
        self.events.update(user.events)
        for view in user.views:
            self.blocks += view.blocks
            self.lost += view.blocks_lost
            self.evm.add(view.evm_db)
        # The views change with the selection, so they are followed by side; a lone view is on both.
        self.left_bytes += user.views[0].good_bytes
        self.right_bytes += user.views[-1].good_bytes
        if user.gains is not None:
            self.gains += user.gains
            self.soundings += 1
        if user.picture is not None:
            self.has_video = True
            self.psnr.add(user.picture.psnr_db, user.picture.frames)
            self.ssim.add(user.picture.ssim, user.picture.frames)
            self.stalls += user.picture.stalls

    def result(self, on_air_s: float) -> UserSummary:
        mean_gains = np.maximum(self.gains / max(self.soundings, 1), 1e-30)
        return UserSummary(
            request=self.last.request,
            uses=self.last.uses,
            blocks=self.blocks,
            blocks_lost=self.lost,
            goodput_bps=8 * min(self.left_bytes, self.right_bytes) / on_air_s if on_air_s else 0.0,
            mean_gain_db=(10 * np.log10(mean_gains)).tolist() if self.soundings else None,
            slots_absent=self.statuses["absent"],
            slots_in_outage=self.statuses["outage"],
            evm_db=self.evm.value,
            psnr_db=self.psnr.value,
            ssim=self.ssim.value,
            stalls=self.stalls if self.has_video else None,
            events=dict(self.events),
        )


def summarize(header: Header, scenario: Scenario, slots: Iterable[Slot], folder: Path) -> Summary:
    """Sum up `slots`. Energies are means over those that sent data."""
    users = [_UserTally(request, len(header.subcarriers)) for request in scenario.video.requests]
    energies = {name: _Mean() for name in _ENERGIES}
    margin, turnarounds_ms = _Mean(), array("d")
    events: Counter[str] = Counter()
    dropped: Counter[str] = Counter()
    count = missed = 0
    radiated_j = 0.0
    for slot in slots:
        count += 1
        missed += slot.missed is not None
        radiated_j += slot.radiated_j
        events.update(slot.events)
        dropped.update(slot.dropped)
        for tally, user in zip(users, slot.users, strict=True):
            tally.add(user)
        for margin_db in slot.margin_db:
            margin.add(margin_db)
        if slot.turnaround_ms is not None:
            turnarounds_ms.append(slot.turnaround_ms)
        if slot.energy is not None:
            for name, mean in energies.items():
                mean.add(getattr(slot.energy, f"{name}_j"))
    on_air_s = count * scenario.model.slot_s * scenario.radio.airtime
    return Summary(
        source=header.source,
        calibrated=header.radios["transmitter"].calibrated,
        out=str(folder),
        seed=scenario.run.seed,
        slots=count,
        slots_missed=missed,
        airtime=scenario.radio.airtime,
        transmitted_views=tuple(sorted({view for tally in users for view in tally.last.uses})),
        energy_j={name: mean.value for name, mean in energies.items()},
        radiated_j=radiated_j,
        margin_db=margin.value,
        sample_rate_hz=header.sample_rate_hz,
        subcarriers=header.subcarriers,
        turnaround_ms={
            f"p{rank}": float(np.percentile(turnarounds_ms, rank)) if turnarounds_ms else None
            for rank in (50, 99)
        },
        users=[tally.result(on_air_s) for tally in users],
        events=dict(events),
        messages_dropped=dict(dropped),
        notes=header.notes,
    )
