"""Starts the dashboard's process. Its standard input is a lifeline, so it ends with the run, even on SIGKILL."""

from __future__ import annotations

import os
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from testbed.errors import InputError

FAREWELL_S = 2.0  # how long an open page has to fetch the run's last state
_NICENESS = 10


class Launch(msgspec.Struct, frozen=True):
    """What the process is told. It comes down the lifeline, as any user can read a command line."""

    control_address: str
    run_token: str
    page_token: str
    listener: int  # the descriptor of a socket that is already listening


def check_port(port: int) -> None:
    """Refuse a port that the dashboard could not have."""
    _listen(port).close()


@contextmanager
def serving(folder: Path, control_address: str, run_token: str, port: int) -> Iterator[str]:
    """Serve the run in `folder` on loopback, and yield the page's address at once. Port 0 takes a free one."""
    search_path = os.pathsep.join(
        filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])])
    )
    # The socket is opened here, so a browser can connect while the process is still starting.
    with _listen(port) as listener:
        launch = Launch(control_address, run_token, secrets.token_urlsafe(24), listener.fileno())
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/{launch.page_token}/"
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed.dashboard", str(folder)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,  # standard output may belong to --json
            pass_fds=[listener.fileno()],
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": search_path},
            process_group=0,  # Ctrl-C goes to the run alone, and the page then learns that it has ended
        )
    assert process.stdin is not None
    try:
        with suppress(OSError):  # a dashboard that cannot start is no reason to lose the run
            niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
            os.setpriority(os.PRIO_PROCESS, process.pid, niceness)
        with suppress(BrokenPipeError):
            process.stdin.write(msgspec.json.encode(launch) + b"\n")
        yield url
    finally:
        process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(FAREWELL_S)
        process.kill()
        process.wait()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(
            f"the dashboard cannot have port {port}: {os.strerror(error.errno or 0)}. "
            "Choose another --dashboard-port, or leave it out."
        ) from error
