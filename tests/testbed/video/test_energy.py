import json
from types import SimpleNamespace

import pytest

from testbed.video import energy

WRAP_UJ = 700_000


class Host:
    """Two packages that idle at 10 W each and add 3 W each for a rendering, on a clock of its own."""

    def __init__(self, powercap, counting):
        self.now_s = self.used_uj = 0
        self.counting = counting
        self.zones = [powercap / f"intel-rapl:{name}" for name in ("0", "1", "0:0", "2")]
        for zone, name in zip(self.zones, ("package-0", "package-1", "core", "psys"), strict=True):
            zone.mkdir()
            (zone / "name").write_text(f"{name}\n")
            (zone / "max_energy_range_uj").write_text(f"{WRAP_UJ}\n")
        self.spend(0, 0)

    def spend(self, seconds, power_w):
        self.now_s += seconds
        self.used_uj += round(1e6 * seconds * power_w) * self.counting
        for zone in self.zones:
            (zone / "energy_uj").write_text(f"{self.used_uj % WRAP_UJ}\n")


@pytest.mark.parametrize(("counting", "method", "power_w"), [(True, "rapl", 6), (False, "estimate", 8)])
def test_joules_come_from_counters_or_else_the_stated_power(
    scenario, tmp_path, monkeypatch, counting, method, power_w
):
    host = Host(tmp_path, counting)
    clock = SimpleNamespace(
        perf_counter=lambda: host.now_s, thread_time=lambda: host.now_s, sleep=lambda s: host.spend(s, 10)
    )
    monkeypatch.setattr(energy, "time", clock)
    monkeypatch.setattr(energy, "render", lambda *_: host.spend(0.012, 13))
    monkeypatch.setattr(energy, "render_texture", lambda *_: host.spend(0.010, 13))
    result = energy.measure_synthesis(scenario(core_power_w=8), 0.04, tmp_path)
    assert result.method == method
    assert result.label.startswith("measured" if counting else "estimate")
    assert (result.server_j, result.user_j) == pytest.approx((3 * 0.012 * power_w, 3 * 0.010 * power_w))


def test_without_counters_the_wattage_is_stated(scenario, tmp_path):
    result = energy.measure_synthesis(scenario(), 0.01, tmp_path)
    assert result.method == "estimate" and "assumed 5 W" in result.label
    assert 0 < result.user_j == pytest.approx(3 * 5 * result.user_frame_s)


def test_the_command(viewcast):
    done = viewcast("render-energy", "--set", "content.width=64", "--seconds", 0.02, "--json")
    result = json.loads(done.stdout)
    assert result["server_j"] > 0 and "3 frames of 64×48" in result["label"]
    assert "above 0" in viewcast("render-energy", "--seconds", "nan", status=2).stderr
