"""Starts GNU Radio as the channel of a bench whose radios are of kind zmq."""

from __future__ import annotations

import os
import select
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec.structs import replace

import phy
from testbed.bench.schema import Bench, BenchRadio
from testbed.errors import InputError, RunError
from testbed.scenario import load_scenario

PYTHON_VARIABLE = "VIEWCAST_GNURADIO_PYTHON"
_START_TIMEOUT_S = 120.0
# A flowgraph never ends by itself, so this ends it should viewcast be killed.
_RUN_WHILE_PARENT_LIVES = """
import os, runpy, sys, threading, time
parent, sys.argv = int(sys.argv[1]), sys.argv[2:]
def watch():
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(0)
threading.Thread(target=watch, daemon=True).start()
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@contextmanager
def started(bench: Bench) -> Iterator[Bench]:
    """Run flowgraph.py, and yield the bench with an endpoint for each radio."""
    if any(radio.kind != "zmq" or radio.address for radio in bench.radios.values()):
        raise InputError(
            'under [emulator] kind = "gnuradio", every radio must be of kind zmq with no address'
        )
    # A socket's path holds about 100 bytes, which a long TMPDIR would use up.
    with tempfile.TemporaryDirectory(prefix="viewcast-", dir="/tmp") as folder:

        def connected(label: str, radio: BenchRadio) -> BenchRadio:
            return replace(radio, address=f"ipc://{folder}/{label.replace(' ', '-')}")

        ready = replace(bench.with_radios(connected), emulator=None)
        with _flowgraph(_options(ready), Path(folder) / "errors"):
            yield ready


def _options(bench: Bench) -> list[str]:
    scenario = load_scenario(defaults=bench.scenario)
    rate_hz = phy.Waveform.named(scenario.radio.waveform).sample_rate_hz
    options = ["--tx", bench.transmitter.address, "--rx", *(radio.address for radio in bench.receivers)]
    return [*options, f"--noise={scenario.model.noise_w}", f"--sample-rate-hz={rate_hz}"]


@contextmanager
def _flowgraph(options: list[str], errors: Path) -> Iterator[None]:
    python = os.environ.get(PYTHON_VARIABLE, "/usr/bin/python3")
    remedy = f"Install it (apt install gnuradio), or set {PYTHON_VARIABLE} to a Python that has it"
    script = Path(__file__).with_name("flowgraph.py")
    # -I keeps this file from hiding the real gnuradio package.
    command = [python, "-I", "-c", _RUN_WHILE_PARENT_LIVES, str(os.getpid()), str(script), *options]
    try:
        with errors.open("wb") as log:
            child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, start_new_session=True)
    except OSError as error:
        raise InputError(f"this bench needs GNU Radio, and {python} does not run. {remedy}") from error
    with child:
        assert child.stdout is not None
        try:
            if not select.select([child.stdout], [], [], _START_TIMEOUT_S)[0]:
                raise RunError(f"GNU Radio did not start in {_START_TIMEOUT_S:g} s. Try {python} -I {script}")
            if not any(line.strip() == b"ready" for line in child.stdout):
                last = errors.read_text(errors="replace").strip().rpartition("\n")[2]
                raise InputError(f"this bench needs GNU Radio, which failed under {python}: {last}. {remedy}")
            yield
        finally:
            child.kill()
