"""A stored run as a table with one row a slot, or as arrays with slots on the first axis."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from phy.coding import CODE_RATES
from testbed.errors import InputError, require
from testbed.files import replacing
from testbed.files.packing import Array
from testbed.store.reader import StoredRun
from testbed.store.records import Energy, Slot, UserSlot

MAX_ARRAY_BYTES = 2**31 - 1  # MATLAB's limit for one variable; all the arrays are held in memory
_BATCH = 4096

_Cell = float | int | str | None
_WHOLE = ("slot", "blocks", "blocks_lost", "stalls")
_TEXT = ("source", "calibration", "policy", "missed", "views", "uses", "status")


def export(run: StoredRun, path: Path) -> None:
    """Write `run` in the format that the suffix of `path` names."""
    writers: dict[str, Callable[[StoredRun, IO[bytes]], None]] = {
        ".csv": _csv,
        ".parquet": _parquet,
        ".npz": _npz,
        ".mat": _mat,
    }
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot tell a format from '{path.name}'. End the name in {', '.join(writers)}.")
    if not len(run):
        raise InputError(f"the run in {run.folder} has no finished slot. Continue it with --resume.")
    with replacing(path) as file:
        writers[path.suffix.lower()](run, file)


def _row(run: StoredRun, slot: Slot) -> dict[str, _Cell]:
    on_air_s = run.scenario.radio.airtime * run.scenario.model.slot_s
    row: dict[str, _Cell] = {
        "slot": slot.slot,
        "unix_time_s": slot.unix_time_s,
        "source": run.header.source,
        "calibration": "calibrated" if run.header.radios["transmitter"].calibrated else "relative",
        "airtime": run.scenario.radio.airtime,
        "policy": slot.policy,
        "missed": slot.missed,
        "views": _views(slot.plan.views if slot.plan else ()),
        **{name: getattr(slot.energy, name, None) for name in Energy.__struct_fields__},
        "radiated_j": slot.radiated_j,
        "margin_db": _mean(list(slot.margin_db)),
        "turnaround_ms": slot.turnaround_ms,
    }
    for index, user in enumerate(slot.users):
        row |= {f"user{index}_{name}": cell for name, cell in _user_cells(user, on_air_s).items()}
    return row


def _user_cells(user: UserSlot, on_air_s: float) -> dict[str, _Cell]:
    return {
        "request": user.request,
        "uses": _views(user.uses),
        "status": user.status,
        "blocks": sum(view.blocks for view in user.views),
        "blocks_lost": sum(view.blocks_lost for view in user.views),
        "goodput_bps": 8 * min(view.good_bytes for view in user.views) / on_air_s,
        "mean_gain_db": None if user.gains is None else 10 * math.log10(user.gains.mean()),
        "evm_db": _mean([view.evm_db for view in user.views]),
        "snr_db": _mean([view.snr_db for view in user.views]),
        "snr_ceiling_db": user.snr_ceiling_db,
        "cfo_hz": user.cfo_hz,
        **{name: getattr(user.picture, name, None) for name in ("psnr_db", "ssim", "stalls")},
    }


def _views(views: tuple[float, ...]) -> str:
    return " ".join(f"{view:.6g}" for view in views)


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _kind(column: str) -> type:
    name = column.partition("_")[2] if column.startswith("user") else column
    return str if name in _TEXT else int if name in _WHOLE else float


def _batches(run: StoredRun) -> Iterator[list[dict[str, _Cell]]]:
    rows = (_row(run, slot) for slot in run.slots())
    while batch := list(islice(rows, _BATCH)):
        yield batch


def _csv(run: StoredRun, file: IO[bytes]) -> None:
    for number, batch in enumerate(_batches(run)):
        text = io.StringIO()
        writer = csv.writer(text)
        if number == 0:
            writer.writerow(batch[0])
        writer.writerows(map(_inert, row.values()) for row in batch)
        file.write(text.getvalue().encode())


def _inert(cell: _Cell) -> _Cell:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _parquet(run: StoredRun, file: IO[bytes]) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    types = {str: arrow.string(), int: arrow.int64(), float: arrow.float64()}
    fields = [(column, types[_kind(column)]) for column in _row(run, next(run.slots()))]
    schema = arrow.schema(fields, metadata={"viewcast": msgspec.json.encode(run.header)})
    with parquet.ParquetWriter(file, schema) as writer:
        for batch in _batches(run):
            writer.write_table(arrow.Table.from_pylist(batch, schema))


def _arrays(run: StoredRun) -> dict[str, Any]:
    count, users, subcarriers = len(run), run.scenario.users, len(run.header.subcarriers)
    if 8 * count * users * subcarriers > MAX_ARRAY_BYTES:
        raise InputError(
            "this run's channels are over the 2 GiB that one array may hold. Export to .csv or .parquet, "
            "or read it slot by slot with testbed.open_run."
        )
    found: dict[str, Array] = {}

    def put(
        name: str, at: tuple[int, ...], value: Any, tail: tuple[int, ...] = (), dtype: type = float
    ) -> None:
        if name not in found:
            found[name] = np.full((count, users)[: len(at)] + tail, "" if dtype is object else np.nan, dtype)
        if value is not None:
            found[name][at] = value

    on_air_s = run.scenario.radio.airtime * run.scenario.model.slot_s
    for slot in run.slots(stop=count):
        for name, cell in _row(run, slot).items():
            if not name.startswith("user") and name not in ("source", "calibration", "airtime", "views"):
                put(name, (slot.slot,), cell, dtype=object if _kind(name) is str else float)
        for name, values in _per_subcarrier(slot).items():
            put(name, (slot.slot,), values, (subcarriers,))
        for index, user in enumerate(slot.users):
            at = (slot.slot, index)
            for name, cell in _user_cells(user, on_air_s).items():
                if name != "uses":
                    put(name, at, cell, dtype=object if _kind(name) is str else float)
            put("uses", at, (*user.uses, np.nan)[:2], (2,))
            put("response", at, user.response, (subcarriers,), np.complex64)
            put("gains", at, user.gains, (subcarriers,))
            put("noise_w", at, user.noise_w, (subcarriers,))
    return found | {
        "subcarriers": np.array(run.header.subcarriers),
        "source": run.header.source,
        "header_json": msgspec.json.encode(run.header).decode(),
    }


def _per_subcarrier(slot: Slot) -> dict[str, Array | None]:
    plan = slot.plan
    if plan is None:
        return dict.fromkeys(("view", "code_rate", "bits", "power_w"))
    used = plan.view >= 0
    return {
        "view": np.where(used, np.array(plan.views)[plan.view], np.nan),
        "code_rate": np.where(used, np.array(CODE_RATES)[plan.code[plan.view]], np.nan),
        "bits": plan.bits,
        "power_w": plan.power_w,
    }


def _npz(run: StoredRun, file: IO[bytes]) -> None:
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in _arrays(run).items()}
    # An array of objects would be pickled.
    np.savez_compressed(
        file, **{name: a.astype(str) if a.dtype == object else a for name, a in arrays.items()}
    )


def _mat(run: StoredRun, file: IO[bytes]) -> None:
    from scipy.io import savemat

    savemat(file, _arrays(run), do_compression=True, oned_as="column")
