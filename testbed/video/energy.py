"""What rendering a view costs on this host: measured through RAPL, or estimated from CPU time."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from testbed.video.content import open_source
from testbed.video.render import render, render_texture

if TYPE_CHECKING:
    from testbed.scenario import Scenario

POWERCAP = Path("/sys/class/powercap")


@dataclass(frozen=True)
class SynthesisEnergy:
    """The cost of rendering one view for one slot."""

    server_j: float  # E_b: the picture and its depth
    user_j: float  # E_u: the picture alone
    method: Literal["rapl", "estimate"]
    label: str  # says how the joules were found; show it wherever they appear
    server_frame_s: float  # CPU time
    user_frame_s: float
    width: int
    height: int
    frames_per_slot: float


@dataclass(frozen=True)
class _Cost:
    cpu_s: float
    energy_j: float | None


def measure_synthesis(scenario: Scenario, seconds: float = 0.5, powercap: Path = POWERCAP) -> SynthesisEnergy:
    """Render the scenario's content for `seconds` as the server, then as a user.

    The picture has the size that full airtime would carry, since a run's energies are scaled to that.
    """
    settings = scenario.content
    source = open_source(scenario, scenario.video.rate_bps / settings.frame_rate_hz)
    camera = scenario.video.original_views // 2
    arguments = (source.original(0, camera), source.original(0, camera + 1), camera + 0.4)
    meter = Rapl(powercap)
    server, user = (_cost(partial(job, *arguments), seconds, meter) for job in (render, render_texture))
    width, height = source.size
    frames = settings.frame_rate_hz * scenario.model.slot_s
    what = f"{frames:g} frames of {width}×{height} a slot"
    method: Literal["rapl", "estimate"]
    if server.energy_j and user.energy_j:
        method, server_j, user_j = "rapl", server.energy_j, user.energy_j
        label = f"measured: this host's RAPL package energy above idle, {what}"
    else:
        power_w = settings.core_power_w
        method, server_j, user_j = "estimate", server.cpu_s * power_w, user.cpu_s * power_w
        label = f"estimate: this host's CPU time at an assumed {power_w:g} W (no usable RAPL counter), {what}"
    return SynthesisEnergy(
        frames * server_j, frames * user_j, method, label, server.cpu_s, user.cpu_s, width, height, frames
    )


class Rapl:
    """The processor packages' energy counters, which Linux usually lets only root read."""

    def __init__(self, powercap: Path) -> None:
        self._powercap = powercap

    def power_w(self, job: Callable[[], object]) -> float | None:
        """Run `job`, and return the mean power meanwhile, or None without counters."""
        before, start = self._read(), time.perf_counter()
        job()
        after, elapsed_s = self._read(), time.perf_counter() - start
        if not before or before.keys() != after.keys():
            return None
        used_uj = sum((after[zone][0] - count) % wrap for zone, (count, wrap) in before.items())
        return 1e-6 * used_uj / elapsed_s

    def _read(self) -> dict[Path, tuple[int, int]]:
        try:
            # AMD's counters have the same name. Cores and the platform overlap with the packages.
            return {
                zone: (int((zone / "energy_uj").read_text()), int((zone / "max_energy_range_uj").read_text()))
                for zone in self._powercap.glob("intel-rapl:*")
                if (zone / "name").read_text().startswith("package")
            }
        except (OSError, ValueError):
            return {}


def _cost(job: Callable[[], object], seconds: float, meter: Rapl) -> _Cost:
    job()  # compiles
    calls, wall_s, cpu_s = 0, 0.0, 0.0

    def repeat() -> None:
        nonlocal calls, wall_s, cpu_s
        start, cpu_start = time.perf_counter(), time.thread_time()
        while calls < 3 or wall_s < seconds:
            job()
            calls, wall_s, cpu_s = calls + 1, time.perf_counter() - start, time.thread_time() - cpu_start

    busy_w = meter.power_w(repeat)
    idle_w = meter.power_w(partial(time.sleep, seconds)) if busy_w else None
    # A virtual machine's counter may stand still, and other work on the host may drown the difference.
    if busy_w is None or idle_w is None or busy_w <= idle_w:
        return _Cost(cpu_s / calls, None)
    return _Cost(cpu_s / calls, (busy_w - idle_w) * wall_s / calls)
