"""A scenario and a run as format version 1 stored them. The bench file and calibrations are tested with the bench."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from testbed import load_scenario, open_run
from testbed.reports.report import write_report
from testbed.store.export import export
from testbed.validation.replay import replan

V1 = Path(__file__).parent / "fixtures/v1"


@pytest.fixture
def run(tmp_path):
    return open_run(shutil.copytree(V1 / "run", tmp_path / "run"))


def test_the_scenario_means_what_it_did_when_the_run_was_stored(run):
    scenario = load_scenario(V1 / "scenario.toml")
    assert (scenario.video.requests, scenario.radio.waveform) == ((2.0, 2.4, 3.0), "wifi")
    assert scenario == run.scenario


def test_the_run_opens_whole(run):
    summary, last = run.summary(), list(run.slots())[3]
    energy_j = {"model": 0.01538669, "planned": 0.06619622, "measured": 0.06521109, "synthesis": 0.004}
    assert (summary.source, summary.slots, summary.energy_j) == ("simulated", 4, pytest.approx(energy_j))
    assert summary.radiated_j == pytest.approx(0.03942872)
    assert [(user.uses, user.blocks) for user in summary.users] == [((2,), 76), ((2, 3), 152), ((3,), 76)]
    assert last.users[1].gains[:2] == pytest.approx([1.64591245e-06, 1.38587907e-06])
    assert last.users[1].response[0] == pytest.approx(-0.0010452494 - 0.0007438982j)
    assert (last.plan.bits.sum(), last.plan.power_w.sum()) == (150, pytest.approx(0.4585968))
    assert run.constellation(1).size > 100


def test_the_run_exports_reports_replays_and_resumes(run, tmp_path, viewcast):
    export(run, tmp_path / "run.npz")
    assert np.load(tmp_path / "run.npz")["gains"][3, 1, 0] == pytest.approx(1.64591245e-06)
    assert write_report(run, tmp_path / "run.html").slots == 4
    assert replan(run, "server-only").transmitted_views == (2.0, 2.4, 3.0)
    before = [slot.energy for slot in run.slots()]
    viewcast("run", "--resume", "--out", run.folder, "--slots", 5)
    assert [slot.energy for slot in run.slots()][:-1] == before
