"""Drains a USRP in a thread, so that the modem's work never leaves the device's small buffers to fill."""

from __future__ import annotations

import queue
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.radios.base import Event, RadioError, Samples
from testbed.radios.usrp.device import Device

_READ_SAMPLES = 1 << 17  # 5 ms at 25 MS/s, which is as long as Python may keep a thread waiting
_TIMEOUT_S = 0.1
_MOST_RESTARTS = 5  # in a row, with no sample between them
_MOST_DRAIN_S = 2.0


@dataclass(frozen=True)
class Piece:
    first: int  # the device's time at the first sample, in samples
    digital: Samples


class Inbox:
    """What the device gave for one burst, in order. Past its capacity, new samples are dropped."""

    def __init__(self, capacity: int) -> None:
        self._items: queue.SimpleQueue[Piece | Event | None] = queue.SimpleQueue()
        self._capacity, self._put, self._taken = capacity, 0, 0

    def put(self, item: Piece | Event | None) -> None:
        if isinstance(item, Piece):
            if self._put - self._taken >= self._capacity:
                return
            self._put += item.digital.size
        self._items.put(item)

    def get(self, timeout_s: float) -> Piece | Event | None:
        """Return the next item, or None if there is none in time or the stream has failed."""
        try:
            item = self._items.get(timeout=max(timeout_s, 0))
        except queue.Empty:
            return None
        if isinstance(item, Piece):
            self._taken += item.digital.size
        return item


class RxStream:
    """One continuous stream, from the TimeSpec `at` (`wait_s` from now) or else at once, until `stop`."""

    def __init__(
        self,
        device: Device,
        streamer: Any,
        sample_rate_hz: float,
        inbox: Inbox | None,
        at: Any,
        wait_s: float,
    ) -> None:
        self.inbox = inbox  # None drops everything
        self.error: RadioError | None = None
        self._device, self._streamer, self._sample_rate_hz = device, streamer, sample_rate_hz
        self._metadata = device.types.RXMetadata()
        self._stopping = threading.Event()
        self._due_s = time.monotonic() + wait_s
        with device.errors():
            self._command("start_cont", at)
        self._thread = threading.Thread(target=self._run, name="usrp-rx", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Ask the stream to end. The thread empties the device's buffers meanwhile."""
        self._stopping.set()

    def join(self) -> None:
        self.stop()
        self._thread.join()

    def _run(self) -> None:
        try:
            with self._device.errors():
                self._pump()
                self._drain()
        except RadioError as error:
            self.error = error
            self._deliver(None)
        finally:
            self._streamer = None  # it would keep the device open

    def _pump(self) -> None:
        restarts = 0
        while not self._stopping.is_set():
            digital, code = self._receive()
            if digital.size:
                restarts = 0
                self._deliver(Piece(self._metadata.time_spec.to_ticks(self._sample_rate_hz), digital))
            if code == "late":  # the device dropped the command
                self._deliver("late")
                self._command("start_cont")
            elif code in ("overflow", "bad_packet"):  # UHD resumes by itself, as a rule
                self._deliver("overflow")
            elif code != "none" and time.monotonic() > self._due_s + _TIMEOUT_S:
                restarts += 1
                self._restart(restarts)

    def _restart(self, attempt: int) -> None:
        self._deliver("timeout")
        if attempt > _MOST_RESTARTS:
            raise RadioError(
                f"{self._device.label} sends no samples, even after {_MOST_RESTARTS} restarts of its stream. "
                "Check its cable, and that no firewall drops its UDP packets"
            )
        self._drain()
        self._command("start_cont")
        self._deliver("restarted")

    def _drain(self) -> None:
        """Stop the device and discard what it had sent. A stop queues behind a timed start."""
        self._command("stop_cont")
        deadline_s = max(self._due_s, time.monotonic()) + _MOST_DRAIN_S
        while time.monotonic() < deadline_s:
            _, code = self._receive()
            if self._metadata.end_of_burst or (code == "timeout" and time.monotonic() > self._due_s):
                return

    def _receive(self) -> tuple[Samples, str]:
        buffer = np.empty(_READ_SAMPLES, np.complex64)
        count = self._streamer.recv(buffer, self._metadata, _TIMEOUT_S)
        return buffer[:count], self._metadata.error_code.name

    def _command(self, mode: str, at: Any = None) -> None:
        command = self._device.types.StreamCMD(getattr(self._device.types.StreamMode, mode))
        command.stream_now = at is None
        if at is not None:
            command.time_spec = at
        self._streamer.issue_stream_cmd(command)

    def _deliver(self, item: Piece | Event | None) -> None:
        if (inbox := self.inbox) is not None:
            inbox.put(item)
