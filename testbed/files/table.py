"""Tables of numbers, as spreadsheets, instruments and scripts save them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files.text import MIB, read_text

_NUMBER = re.compile(r"[+-]?(?:[.,]?\d[\d.,]*(?:e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_DIGIT_GROUPS = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:(,\d{3})+(?:\.\d+|,\d{3})|(\.\d{3})+(?:,\d+|\.\d{3}))")
_UNIT = re.compile(r"[(\[]?(dB\w{0,2}|[kMG]?Hz|[munµ]?[Ws]|linear|-|)[)\]]?", re.IGNORECASE)
_INDEX_NAMES = ("", "#", "index", "row", "user", "packet", "slot", "subcarrier")

_Row = tuple[int, list[str]]  # line number, cells


@dataclass(frozen=True)
class Table:
    """The numbers of a table, apart from the words around them."""

    values: NDArray[np.float64]  # (rows, columns)
    header: tuple[str, ...]  # one name a column, or empty
    labels: tuple[str, ...]  # one a row where the first column held names, or empty
    lines: tuple[int, ...]  # each row's line in the file
    title: str  # the text above the header

    def without_index(self) -> Table:
        """Drop a first column that only numbers the rows."""
        rows, columns = self.values.shape
        rest = self.values[:, 1:]
        is_named = bool(self.header) and self.header[0].lower() in _INDEX_NAMES
        if columns < 2 or (rows < 2 and not is_named):
            return self
        if not _counts(self.values[:, 0], is_named or bool((rest != np.round(rest)).any())):
            return self
        return replace(self, values=rest, header=self.header[1:])


def read_table(path: Path | str, max_bytes: int = 64 * MIB) -> Table:
    """Read a rectangular table of numbers, or name the line that stops it from being one."""
    text = read_text(path, max_bytes).replace("−", "-")
    rows = _split(text, path)
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} holds no row of numbers. Save the table as CSV, one number a cell.")
    # A title such as "Run;7" looks like data, but a header follows it.
    if len(rows) > first + 2 and len(_filled(rows[first][1])) == 2 and _is_header(rows[first + 1][1]):
        first += 2
    is_headed = first > 0 and len(_filled(rows[first - 1][1])) == len(_filled(rows[first][1]))
    if not is_headed and len(rows) > first + 1 and _is_numbered_header(rows[first][1], rows[first + 1][1]):
        first += 1
    above, body = rows[:first], rows[first:]
    # Notes under the table hold no digit-only cell; any other stray row is an error below.
    while (
        len(body) > 1 and len(_filled(body[-1][1])) == 1 < len(_filled(body[0][1])) and _is_note(body[-1][1])
    ):
        body.pop()
    filled = sorted({column for _, cells in body for column, cell in enumerate(cells) if cell})
    # A column with no number at all holds names, dates or notes.
    used = [column for column in filled if any(_NUMBER.fullmatch(_cell(cells, column)) for _, cells in body)]
    labels = () if filled[0] in used else tuple(_cell(cells, filled[0]) for _, cells in body)
    values = _numbers(body, used, path)
    if above and len(above[-1][1]) == 1 and _may_be_one_column(text, body):
        raise InputError(
            f"{path}, line {body[0][0]}: {','.join(body[0][1])} may be one number or two. "
            "Write decimals with a point, or name both columns."
        )
    header: tuple[str, ...] = ()
    if above and _names_columns(above[-1][1], used):
        names = above.pop()[1]
        header = tuple(_cell(names, column) for column in used)
        if above and _names_columns(above[-1][1], used) and all(map(_UNIT.fullmatch, header)):
            names = above.pop()[1]
            header = tuple(
                f"{_cell(names, column)} {unit}".strip() for column, unit in zip(used, header, strict=True)
            )
    title = " ".join(cell for _, cells in above for cell in _filled(cells))
    return Table(values, header, labels, tuple(line for line, _ in body), title)


def _split(text: str, path: Path | str) -> list[_Row]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    lines = [(number, line) for number, line in lines if not re.match(r'"?sep=.|#(?![,;\tA-Z])', line)]
    try:
        # The first delimiter that finds the most numbers wins; "1,5;2,5" has two with ";" and fewer with ",".
        delimiter = max(";\t|, ", key=lambda mark: _score([line for _, line in lines[-50:]], mark))
        rows = [(number, _cells(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}). Save it as CSV.") from error
    return rows


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return [_DIGIT_GROUPS.sub("", cell.strip()) if cell else cell for cell in cells]


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    rows = [cells for line in lines if _is_data(cells := _cells(line, delimiter))]
    # A row that a comma split through its decimals has a cell with the true delimiter left in it.
    whole = [cells for cells in rows if not any(re.search(r"\d[;\t| ]+-?\d", cell) for cell in cells[1:])]
    return len(whole), sum(_count_numbers(cells) for cells in whole)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _is_data(cells: list[str]) -> bool:
    """Mostly numbers: a row with one bad cell is an error to report, not a title to skip."""
    return 2 * _count_numbers(cells) >= len(_filled(cells)) > 0


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _names_columns(cells: list[str], used: list[int]) -> bool:
    return sum(bool(_cell(cells, column)) for column in used) >= min(2, len(used))


def _is_header(cells: list[str]) -> bool:
    return len(_filled(cells)) > 1 and _is_note(cells)


def _is_note(cells: list[str]) -> bool:
    return all(re.match(r"[^\W\d]", cell) and not _NUMBER.fullmatch(cell) for cell in _filled(cells))


def _is_numbered_header(cells: list[str], below: list[str]) -> bool:
    """Columns headed 0, 1, 2… or by their subcarrier, as pandas and most scripts save them."""
    names = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    whole = [re.fullmatch(r"([+-]?\d{1,6})([.,]0)?", name) for name in names]
    numbers = np.array([match[1] for match in whole if match], float)
    if not 3 <= len(numbers) == len(names):
        return False
    fractional = any(re.search(r"\d[.,]\d|\de-", cell, re.IGNORECASE) for cell in below)
    # Any choice of signed subcarriers, lowest first, or a longer one in FFT order.
    rising = np.roll(numbers, -numbers.argmin()) if numbers[0] in (0, 1) and len(numbers) >= 8 else numbers
    if rising[0] < 0 < rising[-1] and (np.diff(rising) > 0).all():
        return fractional or len(numbers) >= 8
    return not any(match and match[2] for match in whole) and _counts(numbers, fractional)


def _counts(line: NDArray[np.float64], beside_fractions: bool) -> bool:
    """Is `line` a running number? It may skip DC and pilots. A short one could be whole-number data."""
    if not (
        np.isfinite(line).all() and (line == np.round(line)).all() and np.isin(np.diff(line), (1, 2)).all()
    ):
        return False
    return bool((line[0] in (0, 1) or line[0] < 0 < line[-1]) and (beside_fractions or len(line) >= 8))


def _may_be_one_column(text: str, body: list[_Row]) -> bool:
    lines = text.split("\n")
    return all(
        re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?", lines[line - 1].strip(), re.IGNORECASE) for line, _ in body
    )


def _numbers(body: list[_Row], used: list[int], path: Path | str) -> NDArray[np.float64]:
    values = np.empty((len(body), len(used)))
    marks: dict[str, tuple[int, str]] = {}
    for row, (line, cells) in enumerate(body):
        for place, column in enumerate(used):
            cell = _cell(cells, column)
            plain = cell
            if grouped := _THOUSANDS.fullmatch(cell):
                plain = cell.replace("," if grouped[1] else ".", "")
            for mark in ",.":
                if mark in plain:
                    marks.setdefault(mark, (line, cell))
            try:
                values[row, place] = float(plain.replace(",", ".").replace("_", "?"))
            except ValueError:
                found = f"holds {cell[:40]!r}" if cell else "is empty"
                raise InputError(
                    f"{path}, line {line}: column {column + 1} {found}. "
                    f"Give every row {len(used)} plain numbers, with no units."
                ) from None
    if len(marks) == 2:
        (comma_line, comma), (point_line, point) = marks[","], marks["."]
        raise InputError(
            f"{path} mixes decimal marks: {comma!r} on line {comma_line} and {point!r} on line {point_line}. "
            "Use one kind, with no thousands separators."
        )
    return values
