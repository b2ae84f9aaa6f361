"""Channel gains from a spreadsheet's CSV, linear or in dB."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files import Table, read_table

Floats = NDArray[np.float64]
Rows = Literal["users", "subcarriers"]

_USER = r"(?:user|ue|rx|receiver)s?"
# Headings of columns that say where a gain belongs, and hold none.
_PLACES = {
    "draw": r"draw|slot|sample",
    "user": rf"{_USER}|k",
    "subcarrier": r"(sub-?)?carrier|tone|n|freq(uency)?\W*_?([kmg]?hz)?\W*",
    "row": r"index|row|#",
}


@dataclass(frozen=True)
class GainsOptions:
    """How to read a table. None leaves it to the file, and the notes say what was chosen."""

    unit: Literal["linear", "db"] | None = None
    rows: Rows | None = None


def read_gains(
    path: Path, options: GainsOptions, users: int | None, *, draws: bool = False
) -> tuple[Floats, list[str]]:
    """Return linear gains with a row for each user, and notes on how they were read.

    `users` is how many the problem names, if any. With `draws`, the users' rows may come several times over.
    """
    table, places = _without_places(read_table(path), path)
    gains, unit = _linear(table, path, options.unit)
    if "user" in places and "subcarrier" in places and gains.shape[1] == 1:
        return _pivoted(gains[:, 0], places, path), [f"Read {path.name} as {unit}, one a line."]
    rows = (
        options.rows or _named_rows(table, places) or _fitting_rows(len(gains), gains.shape[1], users, draws)
    )
    note = f"Read {path.name} as {unit}: {len(gains)} rows of {gains.shape[1]}, one row a {rows[:-1]}."
    gains, names = (gains, table.labels) if rows == "users" else (gains.T, table.header)
    if rows == "users" and "user" in places and "draw" not in places:
        names = tuple(f"user {number:.0f}" for number in places["user"])
    return _by_user_number(gains, names), [note]


def _without_places(table: Table, path: Path) -> tuple[Table, dict[str, Floats]]:
    """Split off the columns that number the draws, users or subcarriers."""
    kinds = {
        column: kind
        for column, name in enumerate(table.header)
        for kind, pattern in _PLACES.items()
        if re.fullmatch(rf"({pattern})([ _](id|index|number))?", name.strip(), re.IGNORECASE)
    }
    if not kinds:
        return table.without_index(), {}
    kept = [column for column in range(len(table.header)) if column not in kinds]
    if not kept:
        raise InputError(f"{path} has no column of gains. Head each with a name such as 'user 1' or 'gain'.")
    places = {kind: table.values[:, column] for column, kind in kinds.items()}
    return replace(table, values=table.values[:, kept], header=tuple(table.header[c] for c in kept)), places


def _says(word: str, text: str) -> bool:
    return bool(re.search(rf"(?<![a-z]){word}(?![a-z])", text, re.IGNORECASE))


def _linear(table: Table, path: Path, unit: str | None) -> tuple[Floats, str]:
    values, words = table.values, " ".join([table.title, *table.header, *table.labels])
    if unit is None and _says("dbm", words):
        raise InputError(
            f"{path} is in dBm, which is a power and no gain. If it holds gains in dB, add --unit db."
        )
    if unit == "db" or (unit is None and _says("db", words)):
        reading = "dB"
    elif unit is None and (values < 0).all():
        reading = "dB, since every value is negative"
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


def _pivoted(gains: Floats, places: dict[str, Floats], path: Path) -> Floats:
    """(draws × users, subcarriers), from one gain a line."""
    axes = np.array([places[kind] for kind in ("subcarrier", "user", "draw") if kind in places])
    sizes = [np.unique(axis).size for axis in axes]
    if not np.prod(sizes) == np.unique(axes, axis=1).shape[1] == gains.size:
        raise InputError(f"{path} misses or repeats a gain. Give one line for each user and subcarrier.")
    return gains[np.lexsort(axes)].reshape(-1, sizes[0])


def _named_rows(table: Table, places: dict[str, Floats]) -> Rows | None:
    if "user" in places or (table.labels and all(_says(_USER, name) for name in table.labels)):
        return "users"
    if "subcarrier" in places or (table.header and all(_says(_USER, name) for name in table.header)):
        return "subcarriers"
    return None


def _fitting_rows(rows: int, columns: int, users: int | None, draws: bool) -> Rows:
    if users in (rows, columns):
        return "users" if users == rows else "subcarriers"
    return "subcarriers" if rows > columns >= (users or 1) and not draws else "users"


def _by_user_number(gains: Floats, names: tuple[str, ...]) -> Floats:
    """Put "user 2, user 1" in order."""
    found = [re.search(rf"(?<![a-z]){_USER}[ _]?(\d{{1,6}})", name, re.IGNORECASE) for name in names]
    numbers = [int(match[1]) for match in found if match]
    return gains[np.argsort(numbers)] if len(set(numbers)) == len(gains) else gains
