"""10,000 simulated slots with 100 faults: killed and stalled nodes, stray messages and a killed controller."""

import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import zmq

sys.path.insert(0, str(Path(__file__).parents[1]))
from testbed import open_run
from tests.support.runs import is_running, live, wait_for

SLOTS, FAULTS = 10_000, 100
KINDS = ("kill receiver", "stall receiver", "kill transmitter", "stall transmitter", "stray messages")
CRASH_AT = 10  # this fault kills the controller; memory is followed from the resumed run on
TIMEOUT_S = 0.5


def is_whole(slot):
    return all(user.status == "served" for user in slot.users)


def inject(run, kind, rng):
    if kind == "stray messages":
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.connect(run.address)
            for size in (1, 100, 5 << 20):
                socket.send(rng.bytes(size))
        return
    action, role = kind.split()
    node = run.node(f"receiver {rng.integers(5)}" if role == "receiver" else role)
    if action == "kill":
        node.kill()
    else:
        node.suspend()
        time.sleep(2 * TIMEOUT_S)
        node.resume()


def memory_mb(run):
    """The controller's own memory, and the whole family's with shared pages counted once."""
    controller = psutil.Process(run.process.pid)
    family = [process for process in (controller, *run.family()) if is_running(process)]
    return controller.memory_full_info().uss / 1e6, sum(p.memory_full_info().pss for p in family) / 1e6


def harm(run, faults, rng, done, memory):
    for fault in faults:
        wait_for(
            lambda fault=fault: run.check_alive() and len(run.run) >= (fault + 0.5) * 0.95 * SLOTS / FAULTS
        )
        run.next_slot(is_whole)
        memory.append(memory_mb(run))
        kind = KINDS[rng.integers(len(KINDS))]
        inject(run, kind, rng)
        done[kind] += 1


def main():
    rng, done, memory, started = np.random.default_rng(0), Counter(), [], time.monotonic()
    with tempfile.TemporaryDirectory() as name:
        folder, arguments = Path(name), ("--slots", str(SLOTS))
        with live(folder, f"run.node_timeout_s={TIMEOUT_S}", arguments=arguments) as run:
            harm(run, range(CRASH_AT), rng, done, [])
            family, seen = run.family(), len(run.run)
            run.interrupt(signal.SIGKILL)
            done["kill controller"] += 1
        wait_for(lambda: not any(map(is_running, family)), 10)
        lost = max(0, seen - len(open_run(folder)))
        with live(folder, arguments=(*arguments, "--resume")) as run:
            harm(run, range(CRASH_AT + 1, FAULTS), rng, done, memory)
            run.process.communicate(timeout=600)
        stored = open_run(folder)
        lost += len(set(range(SLOTS)) - {slot.slot for slot in stored.slots()})
        summary = stored.summary()
    early, late = np.median(memory[10:20], axis=0), np.median(memory[-10:], axis=0)
    print(f"{summary.slots} slots in {time.monotonic() - started:.0f} s; {done.total()} faults: {dict(done)}")
    print(
        f"exit status {run.process.returncode}; finished slots lost: {lost}; missed: {summary.slots_missed}"
    )
    print(
        f"slots absent, by user: {[user.slots_absent for user in summary.users]}; dropped: {summary.messages_dropped}"
    )
    for label, before, after in zip(("controller", "all processes"), early, late, strict=True):
        print(
            f"memory, {label}: {before:.0f} MB after warm-up, {after:.0f} MB at the end ({after / before:.2f}x)"
        )
    sys.exit(bool(lost or run.process.returncode))


if __name__ == "__main__":
    main()
