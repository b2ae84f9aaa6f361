"""Channel powers as a table or a .npy array: one row a moment, one column a subcarrier."""

from __future__ import annotations

import io
import math
import re
import tokenize
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.captures.capture import INTEL_GROUPS, Capture, CaptureLink, Indices, Reals, signed, too_wide
from testbed.errors import InputError
from testbed.files import Table

NPY_MAGIC = b"\x93NUMPY"
MAX_LINKS = 1024
_MAX_COLUMNS = 128
_LAYOUTS = {30: INTEL_GROUPS, 48: np.setdiff1d(signed(26), (-21, -7, 7, 21)), 114: signed(58, 2)}
_DECIBELS = re.compile(r"(?<![a-z])dbm?(?![a-z])", re.IGNORECASE)
_TIME = re.compile(r"(?:t|time|timestamp|seconds?)(?:[\s_(\[]+(s|ms|us|µs)[)\]]?)?", re.IGNORECASE)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_COUNTER = re.compile(r"slot|packet|index|row|frame|sample|id|no\.?|#", re.IGNORECASE)


def parse_npy(data: bytes) -> Capture:
    """Read (subcarriers,), (rows, subcarriers) or (rows, links, subcarriers). Complex means a response."""
    values = _array(data)
    if not 1 <= values.ndim <= 3 or not values.size or (values.ndim == 3 and values.shape[1] > MAX_LINKS):
        raise InputError(
            f"has shape {values.shape}. Save (rows, subcarriers), or (rows, links, subcarriers) "
            f"with up to {MAX_LINKS} links."
        )
    with np.errstate(all="ignore"):
        powers = np.abs(values.astype(complex)) ** 2 if values.dtype.kind == "c" else values.astype(float)
    rows = 1 if values.ndim == 1 else len(values)
    return _capture("npy", powers.reshape(rows, -1, values.shape[-1]), None, None, [])


def _array(data: bytes) -> NDArray[Any]:
    """Unlike np.load, this checks the header's claim before it reserves memory."""
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise InputError("has a truncated or damaged .npy header. Save it again with numpy.save.") from error
    if dtype.kind not in "iufc" or min(shape, default=0) < 1 or len(shape) > 8:
        raise InputError(
            f"holds {dtype} of shape {shape}. Save an array of numbers, one column a subcarrier."
        )
    if math.prod(shape) * dtype.itemsize > len(data) - file.tell():
        raise InputError(f"is truncated: it is too short for its shape {shape}. Copy or save it again.")
    return np.frombuffer(data, dtype, math.prod(shape), file.tell()).reshape(
        shape, order="F" if fortran else "C"
    )


def parse_table(table: Table) -> Capture:
    """Read a CSV. Its header may number the subcarriers, name a time column first, or say dB."""
    times_s, notes = None, []
    first = table.header[0].strip() if table.header and table.values.shape[1] > 1 else "?"
    values, header = table.values[:, 1:], table.header[1:]
    if unit := _TIME.fullmatch(first):
        times_s = (table.values[:, 0] - table.values[0, 0]) * _SECONDS[(unit[1] or "s").lower()]
        if not (np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()):
            raise InputError(f"has a column {first!r} whose times do not rise. Sort the rows by time.")
    elif not _COUNTER.fullmatch(first):
        table = table.without_index()
        values, header = table.values, table.header
    if _DECIBELS.search(" ".join([table.title, *table.header])):
        with np.errstate(over="ignore"):
            values = 10 ** (values / 10)
        notes.append("Read the values as dB, as the heading says.")
    if values.shape[1] == 1 and len(values) in (30, 48, 52, 56, 64) and times_s is None:
        values, header = values.T, ()
        notes.append("Read the single column as one value a subcarrier.")
    numbered = _numbered(header)
    if numbered and len(numbered) < len(header):
        notes.append(f"Ignored columns that name no subcarrier: {len(header) - len(numbered)}.")
    subcarriers = np.array(list(numbered), np.int64) if numbered else None
    values = values[:, list(numbered.values())] if numbered else values
    return _capture("csv", values[:, None], subcarriers, times_s, notes, table.lines)


def _numbered(header: tuple[str, ...]) -> dict[int, int]:
    """Each subcarrier's column, if the header gives them signs: 0 to 63 could mean anything."""
    found = [re.search(r"(?<![\d.,])(-?\d{1,3})(?:[.,]0)?(?![\d.,])", name) for name in header]
    columns = {int(match[1]): column for column, match in enumerate(found) if match}
    distinct = len(columns) == sum(map(bool, found)) > len(header) / 2
    return columns if distinct and min(columns) < 0 < max(columns) else {}


def _assumed(alive: NDArray[np.bool_]) -> tuple[Indices, str]:
    """The likeliest subcarriers for unnumbered columns, given which ones hold power."""
    count = len(alive)
    half = count // 2
    if count in (64, 128) and not alive[half - 1 : half + 2].any() and alive[[2, -2]].all():
        return (np.arange(count) + half) % count - half, "in FFT order, as the empty middle ones show"
    if count in _LAYOUTS:
        return _LAYOUTS[count], "the usual Wi-Fi subcarriers for that many"
    if count < 48:
        return np.round(np.linspace(-26, 26, count) * (count > 1)).astype(np.int64), "spread over the band"
    if count % 2 or not alive[half]:
        return np.arange(count) - half, "adjacent subcarriers, lowest first"
    return signed(half), "adjacent subcarriers without DC, lowest first"


def _capture(
    kind: str,
    powers: Reals,
    subcarriers: Indices | None,
    times_s: Reals | None,
    notes: list[str],
    lines: tuple[int, ...] = (),
) -> Capture:
    """Build from `powers` (rows, links, columns)."""
    rows, _, columns = powers.shape
    if columns > _MAX_COLUMNS or (subcarriers is not None and np.abs(subcarriers).max() > _MAX_COLUMNS // 2):
        raise too_wide(f"has {columns} columns, like an 80 MHz capture (if they are moments, transpose it)")
    if len(bad := np.argwhere(~((powers >= 0) & (powers < 1e100)))):
        place = f"line {lines[bad[0][0]]}" if len(lines) == rows else f"row {bad[0][0] + 1}"
        hint = "or put dB in the heading" if kind == "csv" else "not dB"
        raise InputError(
            f"holds {powers[tuple(bad[0])]:g} in {place}. Give finite linear powers from 0 up, {hint}."
        )
    powers = np.where(powers < 1e-100, 0.0, powers)
    alive = np.asarray(powers.any(axis=(0, 1)))
    if not alive.any():
        raise InputError("holds only zeros. Give channel powers, one column a subcarrier.")
    if subcarriers is None:
        subcarriers, reading = _assumed(alive)
        notes.append(f"Took the {columns} columns to be {reading}.")
    if not alive.all():
        notes.append(f"Dropped columns of zeros: {int((~alive).sum())}.")
    order = [column for column in np.argsort(subcarriers) if alive[column]]
    times_s = times_s if rows > 1 else None
    links = tuple(CaptureLink(rx, 0, powers[:, rx, order], times_s) for rx in range(powers.shape[1]))
    return Capture(kind, rows, subcarriers[order], links, tuple(notes), raw=False)
