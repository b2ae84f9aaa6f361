"""Harm done to a live run: to its nodes, its socket, its controller and its disk."""

import json
import resource
import signal

import pytest
import zmq

from testbed import open_run
from testbed.files.packing import pack
from testbed.messages.types import Ack, Hello
from tests.support.runs import QUICK, THREE, is_running, live, loss, sets, wait_for


def statuses(slot):
    return [user.status for user in slot.users]


def is_whole(slot):
    return statuses(slot) == ["served"] * 3 and all(loss(user.views[0]) < 0.5 for user in slot.users)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with live(
        tmp_path_factory.mktemp("live"), *THREE, "run.warmup_soundings=4", "run.node_timeout_s=2"
    ) as run:
        yield run


@pytest.fixture
def run(running):
    running.next_slot(is_whole)
    return running


def test_a_receiver_that_dies_is_absent_and_rejoins(run):
    start = len(run.run)
    run.node("receiver 1").kill()
    slot = run.next_slot(lambda slot: statuses(slot) == ["served", "absent", "served"], start)
    assert loss(slot.users[1].views[0]) == 1 and slot.missed is None
    run.next_slot(is_whole, slot.slot)


def test_a_receiver_that_stalls_holds_nobody_up_and_rejoins(run):
    receiver = run.node("receiver 2")
    receiver.suspend()
    first = run.next_slot(lambda slot: statuses(slot)[2] == "absent")
    later = run.next_slot(start=first.slot + 10)
    assert statuses(later) == ["served", "served", "absent"]
    assert later.plan.views == (1.0, 3.0)
    receiver.resume()
    run.next_slot(is_whole)
    assert run.node("receiver 2").pid == receiver.pid


def test_a_transmitter_that_dies_restarts(run):
    old = run.node("transmitter")
    old.kill()
    wait_for(lambda: not is_running(old))
    run.next_slot(is_whole, len(run.run) + 1)
    assert run.node("transmitter").pid != old.pid


def test_stray_messages_are_dropped_and_counted(run):
    start = len(run.run)
    strays = {
        "malformed": b"\xc1 not a message",
        "oversized": bytes(5 << 20),
        "other-run": pack(Ack(run="yesterday")),
        "other-version": pack(Ack(version=99)),
        "unknown-sender": pack(Ack(run=run.run.header.run)),
        "duplicate-node": pack(Hello(0)),
    }
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(run.address)
        for message in strays.values():
            socket.send(message)
        last = run.next_slot(lambda slot: "duplicate-node" in slot.dropped, start)
    counts = [
        sum(slot.dropped.get(kind, 0) for slot in run.run.slots(start, last.slot + 1)) for kind in strays
    ]
    assert counts == [1] * len(strays)
    assert is_whole(last)


def test_a_second_writer_is_turned_away(run, viewcast):
    assert "another run is writing" in viewcast("run", "--resume", "--out", run.folder, status=2).stderr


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
