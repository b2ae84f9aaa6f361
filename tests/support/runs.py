"""Runs of the real loop: finished ones, and live ones to do harm to."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from testbed import load_scenario, open_run, run_scenario
from testbed.validation.waterfall import waterfall

# Small and patient: a crowded test machine must not pass for a dead node.
QUICK = ("run.warmup_soundings=4", "run.node_timeout_s=60")
THREE = ("video.requests=[1.0, 3.0, 5.0]", "video.selection=server-only")


def finished(folder, *overrides):
    return run_scenario(load_scenario(overrides=[*QUICK, *overrides]), folder)


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def loss(user):
    return user.blocks_lost / user.blocks


def steps(run):
    """The waterfall's steps, which must add up to its total."""
    parts = waterfall(run)
    found = {name: step.value for name, step in parts.steps_db.items()}
    assert abs(sum(found.values()) - parts.total_db.value) <= 0.1
    return found


def statuses(slot):
    return [user.status for user in slot.users]


def is_whole(slot):
    """Whether all of THREE were served."""
    return statuses(slot) == ["served"] * 3 and all(loss(user.views[0]) < 0.5 for user in slot.users)


def wait_for(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Live:
    """A `viewcast run` in progress."""

    def __init__(self, folder, process):
        self.folder, self.process = folder, process
        wait_for(lambda: self.check_alive() and (folder / "run.sqlite").exists(), 300)
        self.run = open_run(folder)

    def check_alive(self):
        assert self.process.poll() is None, self.process.communicate()
        return True

    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def node(self, name):
        def find():
            with suppress(psutil.NoSuchProcess):
                return next((p for p in self.family() if p.name() == f"vc {name}" and is_running(p)), None)

        return wait_for(find)

    @property
    def address(self):
        return json.loads(self.node("transmitter").cmdline()[-1])["address"]

    def next_slot(self, condition=lambda slot: True, start=None):
        """Wait for a slot that meets `condition`, from `start` or else from now."""
        start = len(self.run) if start is None else start
        return wait_for(lambda: self.check_alive() and next(filter(condition, self.run.slots(start)), None))

    def interrupt(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.communicate(timeout=60)


@contextmanager
def live(folder, *overrides, arguments=("--slots", "1000000"), **options):
    command = [
        sys.executable,
        "-m",
        "testbed",
        "run",
        "--json",
        "--out",
        folder,
        *arguments,
        *sets(*overrides),
    ]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
    try:
        yield Live(folder, process)
    finally:
        process.kill()
        process.wait()
        process.stdout.close()
        process.stderr.close()
