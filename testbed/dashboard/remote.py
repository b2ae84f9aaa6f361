"""Carries the operator's commands to the controller."""

from __future__ import annotations

import threading
from typing import Literal

import msgspec
import zmq

from optimizer import ViewGrid
from testbed.errors import RunError
from testbed.files.packing import pack
from testbed.messages.types import Command
from testbed.scenario import Scenario


class Order(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the page posts."""

    action: Literal["request", "pause", "continue", "stop"]
    user: int | None = None
    view: float | None = None


class Remote:
    """Sends commands and remembers them, as the store shows only what has taken effect."""

    def __init__(self, scenario: Scenario, address: str, run_token: str) -> None:
        self.status = "running"
        self.asked: dict[int, float] = {}
        self._users, self._run_token = scenario.users, run_token
        self._grid = ViewGrid(scenario.video.original_views, scenario.video.steps)
        self._lock = threading.Lock()
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket.connect(address)

    def send(self, order: Order) -> None:
        """Raises ValueError for a request that makes no sense, and `RunError` if the run cannot be reached."""
        command = Command(action=order.action, run=self._run_token)
        if order.action == "request":
            if order.user is None or order.view is None or not 0 <= order.user < self._users:
                raise ValueError(f"a request needs a view, and a user from 0 to {self._users - 1}.")
            view = self._grid.view(self._grid.index(order.view))
            command = msgspec.structs.replace(command, user=order.user, view=view)
        with self._lock:
            if self.status == "ended":
                raise RunError("the run has ended.")
            try:
                self._socket.send(pack(command), zmq.NOBLOCK)
            except zmq.Again:
                raise RunError(
                    "the controller is not taking commands. Press Ctrl-C in its terminal."
                ) from None
            if order.action == "request":
                self.asked[command.user] = command.view
            elif self.status != "stopping":
                self.status = {"pause": "paused", "continue": "running", "stop": "stopping"}[order.action]

    def end(self) -> None:
        """Take no more commands."""
        with self._lock:
            self.status = "ended"
