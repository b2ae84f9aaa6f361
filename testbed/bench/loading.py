"""Reads a bench file, and refuses one that contradicts itself or its devices."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from testbed.bench.profiles import SHIPPED, read_profile, shipped_names
from testbed.bench.schema import BENCH_VERSION, Bench, BenchRadio, UsrpOptions
from testbed.errors import InputError
from testbed.files import check_version, convert, read_text, read_toml, write_atomic
from testbed.scenario import Scenario

_GENERATED = "# Written by viewcast emulate, and valid while that runs.\n"
_EXAMPLE_ADDRESS = {"pluto": "ip:192.168.2.1", "usrp": "serial=31A4C2F", "zmq": "tcp://127.0.0.1:5600"}
_EMULATED_KINDS = {"radios": ("pluto", "usrp"), "gnuradio": ("zmq",)}


def load_bench(source: str | Path) -> Bench:
    """Read the bench file at a path, or the shipped one of that name. Its paths become absolute."""
    path = _locate(source)
    data = read_toml(path)
    check_version(data.get("version", BENCH_VERSION), BENCH_VERSION, str(path))
    bench = _resolve_paths(convert({"name": path.stem, **data}, Bench, str(path)), path.resolve().parent)
    for label, radio in bench.radios.items():
        try:
            _check_radio(bench, radio, sends=label == "transmitter")
        except InputError as error:
            raise InputError(f"{path}: {label}: {error}") from error
    _check_together(bench, path)
    convert(bench.scenario, Scenario, f"{path}, [scenario]")
    return bench


def save_bench(bench: Bench, path: Path) -> None:
    """Write the bench of a running emulator. Only an earlier file of that kind is replaced."""
    if path.exists() and not read_text(path).startswith(_GENERATED):
        raise InputError(f"{path} exists, and viewcast emulate did not write it. Choose another name")
    write_atomic(path, _GENERATED.encode() + msgspec.toml.encode(_without_none(msgspec.to_builtins(bench))))


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list | tuple) else value


def _locate(source: str | Path) -> Path:
    path = Path(source).expanduser()
    if path.is_file():
        return path
    names = shipped_names("benches")
    shipped = path.parent in (Path(), Path("firmware_configs/benches"))
    if shipped and path.name.removesuffix(".toml") in names:
        return SHIPPED / "benches" / path.with_suffix(".toml").name
    raise InputError(f"there is no bench file {path}. Give a path, or one of: {', '.join(names)}")


def _resolve_paths(bench: Bench, folder: Path) -> Bench:
    def absolute(path: str | None) -> str | None:
        return None if path is None else str(folder / Path(path).expanduser())

    def with_profile(_: str, radio: BenchRadio) -> BenchRadio:
        # A profile of the user's own travels with the bench, since other hosts lack the file.
        if isinstance(radio.profile, str) and radio.profile.endswith(".toml"):
            return replace(radio, profile=read_profile(folder / Path(radio.profile).expanduser()))
        return radio

    control = bench.control and replace(bench.control, keys=absolute(bench.control.keys))
    return replace(bench.with_radios(with_profile), calibration=absolute(bench.calibration), control=control)


def _check_radio(bench: Bench, radio: BenchRadio, *, sends: bool) -> None:
    emulated = bench.emulator is not None and radio.kind in _EMULATED_KINDS[bench.emulator.kind]
    if radio.kind != "sim" and not radio.address.strip() and not emulated:
        raise InputError(
            f'it needs an address, such as "{_EXAMPLE_ADDRESS[radio.kind]}". '
            "`viewcast doctor --search` lists the radios in reach"
        )
    if not (radio.address.isascii() and radio.address.isprintable()):
        raise InputError(f"its address {radio.address!r} is not plain ASCII. Type it again")
    if radio.kind != "usrp" and radio.usrp != UsrpOptions():
        raise InputError(f"it is of kind {radio.kind}, so remove its usrp table")
    if radio.remote and bench.control is None:
        raise InputError("a remote node needs a [control] table with the controller's bind address")
    if radio.kind == "usrp" and radio.profile is None:
        raise InputError(f"it needs a profile, one of: {', '.join(shipped_names('profiles'))}")
    if radio.is_device:
        _check_device(radio, bench.frequency_hz, sends=sends)


def _check_device(radio: BenchRadio, frequency_hz: float, *, sends: bool) -> None:
    device = radio.device
    if device.kind != radio.kind:
        raise InputError(f"its kind is {radio.kind}, but its profile describes the {device.name}")
    low_hz, high_hz = device.frequency_hz
    if not low_hz <= frequency_hz <= high_hz:
        raise InputError(
            f"the {device.name} tunes from {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz, "
            f"but frequency_hz is {frequency_hz / 1e6:g} MHz"
        )
    gains = device.tx_gain if sends else device.rx_gain
    if radio.gain_db is not None and radio.gain_db not in gains:
        raise InputError(f"gain_db must be from {gains.min_db:g} to {gains.max_db:g} on the {device.name}")
    options = radio.usrp
    for key, chosen, offered in (
        ("clock_source", options.clock_source, device.clock_sources),
        ("time_source", options.time_source, device.time_sources),
        ("channel", options.channel, range(device.channels)),
    ):
        if chosen not in offered:
            raise InputError(f"{key} must be one of {', '.join(map(str, offered))} on the {device.name}")


def _check_together(bench: Bench, path: Path) -> None:
    kinds = {radio.kind for radio in bench.radios.values()}
    if "sim" in kinds and len(kinds) > 1:
        raise InputError(f"{path}: simulated radios hear only each other. Make all or none of kind sim")
    if bench.transmitter.kind == "zmq" and "pluto" in kinds:
        raise InputError(
            f"{path}: a Pluto cannot time its capture, so it needs a transmitter that repeats each burst. "
            "Use one of kind pluto or usrp"
        )
    addresses = [radio.address for radio in bench.receivers if radio.address and not radio.remote]
    if len(set(addresses)) < len(addresses):
        twice = max(addresses, key=addresses.count)
        raise InputError(f"{path}: two receivers have the address {twice!r}. Each needs a radio of its own")
