"""Find the driver for each radio of a run. Drivers load on demand, as most need optional packages."""

from __future__ import annotations

import importlib
from types import ModuleType

from testbed.radios.base import RxRadio, TxRadio
from testbed.radios.setup import RadioSetup

_DRIVERS = {"sim": "sim", "zmq": "stream", "pluto": "pluto", "usrp": "usrp"}


def open_transmitter(setup: RadioSetup) -> TxRadio:
    """Open the run's transmitter, muted."""
    kind = setup.bench.transmitter.kind if setup.bench else setup.scenario.radio.backend
    radio: TxRadio = _driver(kind).open_transmitter(setup)
    return radio


def open_receiver(setup: RadioSetup, user: int) -> RxRadio:
    """Open the receiver of `user`, counted from 0."""
    kind = setup.bench.receivers[user].kind if setup.bench else setup.scenario.radio.backend
    radio: RxRadio = _driver(kind).open_receiver(setup, user)
    return radio


def _driver(kind: str) -> ModuleType:
    return importlib.import_module(f"testbed.radios.{_DRIVERS[kind]}")
