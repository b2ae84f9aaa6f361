"""The dashboard's process."""

from __future__ import annotations

import os
import socket
import sys
import threading
from collections.abc import Callable

import msgspec

from testbed.dashboard.launcher import FAREWELL_S, Launch
from testbed.errors import InputError


def _follow_lifeline(farewells: list[Callable[[float], None]]) -> None:
    try:
        sys.stdin.buffer.read()
        for farewell in farewells:
            farewell(FAREWELL_S)
    finally:
        os._exit(0)


def _serve(folder: str, launch: Launch) -> None:
    farewells: list[Callable[[float], None]] = []
    threading.Thread(target=_follow_lifeline, args=(farewells,), daemon=True).start()
    # Imported only now, so that a short run need not wait for them before it can end.
    from testbed.dashboard.live import LiveRun
    from testbed.dashboard.remote import Remote
    from testbed.dashboard.server import Server
    from testbed.store.reader import open_run

    run = open_run(folder)
    live, remote = LiveRun(run), Remote(run.scenario, launch.control_address, launch.run_token)
    server = Server(socket.socket(fileno=launch.listener), launch.page_token, live, remote)
    farewells.append(server.say_farewell)
    for job in (live.follow, live.analyse):
        threading.Thread(target=job, daemon=True).start()
    server.serve_forever()


if __name__ == "__main__":
    try:
        if _line := sys.stdin.buffer.readline():
            _serve(sys.argv[1], msgspec.json.decode(_line, type=Launch))
    except InputError as _error:
        print(f"The dashboard has ended: {_error}", file=sys.stderr, flush=True)
        os._exit(1)
