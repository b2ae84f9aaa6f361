"""Channel gains from a spreadsheet's CSV, linear or in dB."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files import Table, read_table

_DECIBELS = re.compile(r"(?<![a-z])db(?![a-z])", re.IGNORECASE)
_USER = re.compile(r"(?<![a-z])(user|ue|rx|receiver)s?(?![a-z])", re.IGNORECASE)
_COUNTER = re.compile(
    r"(user|ue|rx|receiver|subcarrier|carrier|tone|index|draw|[kn#])( (id|index|number))?", re.IGNORECASE
)


@dataclass(frozen=True)
class GainsOptions:
    """How to read a table. None leaves it to the file, and the notes say what was chosen."""

    unit: Literal["linear", "db"] | None = None
    rows: Literal["users", "subcarriers"] | None = None


def read_gains(path: Path, options: GainsOptions, users: int | None) -> tuple[NDArray[np.float64], list[str]]:
    """Return linear gains with a row for each user, and notes on how they were read.

    `users` is how many the problem has, if it says.
    """
    table = _without_counters(read_table(path))
    values, unit = _linear(table, path, options.unit)
    rows = options.rows or _orientation(table, users)
    layout = f"{len(values)} rows of {values.shape[1]}, one row a {rows[:-1]}"
    return values if rows == "users" else values.T, [f"Read {path.name} as {unit}: {layout}."]


def _without_counters(table: Table) -> Table:
    """Drop leading columns that only number the draws, users or subcarriers."""
    count = 0
    while count < len(table.header) - 1 and _COUNTER.fullmatch(table.header[count].strip()):
        count += 1
    if not count:
        return table.without_index()
    return Table(table.values[:, count:], table.header[count:], table.labels, table.lines, table.title)


def _linear(table: Table, path: Path, unit: str | None) -> tuple[NDArray[np.float64], str]:
    values, words = table.values, " ".join([table.title, *table.header, *table.labels])
    if unit == "db" or (unit is None and _DECIBELS.search(words)):
        reading = "dB"
    elif unit is None and (values < 0).all():
        reading = "dB, since every value is negative"
    elif unit is None and re.search(r"(?<![a-z])dbm(?![a-z])", words, re.IGNORECASE):
        raise InputError(
            f"{path} is in dBm, which is a power and not a gain. If it holds gains in dB, add --unit db."
        )
    else:
        reading = "linear power gains"
    with np.errstate(over="ignore"):
        gains = 10 ** (values / 10) if reading.startswith("dB") else values
    if len(bad := np.argwhere(~((gains >= 0) & np.isfinite(gains)))):
        row, column = bad[0]
        raise InputError(
            f"{path}, line {table.lines[row]}: {values[row, column]:g} is no gain. Give finite linear powers "
            "from 0 up, or add --unit db if the table is in dB."
        )
    return gains, reading


def _orientation(table: Table, users: int | None) -> Literal["users", "subcarriers"]:
    rows, columns = table.values.shape
    for names, reading in ((table.labels, "users"), (table.header, "subcarriers")):
        if names and all(_USER.search(name) for name in names):
            return "users" if reading == "users" else "subcarriers"
    if users is None:
        return "subcarriers" if rows > columns else "users"
    return "subcarriers" if columns == users != rows else "users"
