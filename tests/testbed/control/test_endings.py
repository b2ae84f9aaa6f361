"""Runs that end early: by a signal or a full disk."""

import json
import resource
import signal

import pytest

from testbed import open_run
from tests.support.runs import QUICK, THREE, is_running, is_whole, live, sets, wait_for


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_sums_up_and_leaves_no_process(tmp_path, number):
    with live(tmp_path, *QUICK, *THREE) as run:
        run.next_slot(start=3)
        family = run.family()
        output, errors = run.interrupt(number)
    assert run.process.returncode == 130 and "--resume" in errors and "Traceback" not in errors
    assert json.loads(output)["slots"] == len(open_run(tmp_path)) > 3
    assert len(family) == 5 and not any(map(is_running, family))


def test_after_sigkill_no_process_lingers_and_the_run_resumes(tmp_path, viewcast):
    with live(tmp_path, *QUICK, *THREE) as run:
        run.next_slot(start=5)
        family = run.family()
        run.node("receiver 0").suspend()
        seen = len(run.run)
        run.interrupt(signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, family)), 30)
    kept = [slot.energy for slot in open_run(tmp_path).slots()]
    assert len(kept) >= seen
    error = viewcast("run", "--resume", "--out", tmp_path, "--seed", 5, status=2).stderr
    assert "run.seed = 0, not 5" in error
    done = viewcast("run", "--resume", "--out", tmp_path, "--slots", len(kept) + 5, "--json")
    slots = list(open_run(tmp_path).slots())
    assert [slot.slot for slot in slots] == list(range(len(kept) + 5))
    assert [slot.energy for slot in slots[:-5]] == kept and all(map(is_whole, slots[-5:]))
    assert f"Resumed at slot {len(kept)}" in json.loads(done.stdout)["notes"][-1]


def test_a_full_disk_ends_the_run_and_keeps_its_slots(tmp_path, viewcast):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    arguments = ("run", "--slots", 5000, "--out", tmp_path, *sets(*QUICK, *THREE))
    error = viewcast(*arguments, status=1, preexec_fn=limit_files).stderr
    assert "Every finished slot is kept" in error
    summary = open_run(tmp_path).summary()
    assert 10 < summary.slots < 5000 and summary.slots_missed == 0
