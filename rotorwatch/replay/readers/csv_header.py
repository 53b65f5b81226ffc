"""Where the header of a text table ends, and what separates its cells."""

import csv
import re
from contextlib import suppress
from typing import NamedTuple

from rotorwatch.devices.frames import QUANTITIES, Frame
from rotorwatch.replay.readers.names import is_long_form, plain_name, unit_of

MAX_HEAD_LINES = 100
SEPARATORS = ",;\t| "

NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_STAMP = re.compile(r"(\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|[\w ,./-]{0,24}\d:\d\d[\w :.,+-]{0,30})")
_PLAIN = {*Frame._fields, *QUANTITIES} - {"time"}


class Head(NamedTuple):
    """`length` is the number of lines before the data."""

    separator: str
    header: list[list[str]]
    length: int
    width: int
    sample: list[list[str]]


def _cells(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        row = next(csv.reader([line.lstrip("\ufeff").strip(" \n")], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in row]
    return []


def _values(row: list[str]) -> int:
    return sum(len(cell) < 60 and bool(NUMBER.fullmatch(cell) or _STAMP.fullmatch(cell)) for cell in row)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _by_names(lines: list[str], separator: str) -> Head | None:
    for at, line in enumerate(lines[:MAX_HEAD_LINES]):
        row = _cells(line.lstrip("\ufeff# "), separator) if re.search("(?i)time|val", line) else []
        names = set(map(plain_name, row))
        if ("time" in names and names & _PLAIN) or is_long_form(row):
            header, below = [row], [_cells(text, separator) for text in lines[at + 1 :]]
            if below and any(map(unit_of, below[0])) and not _values(below[0]):
                header.append(below.pop(0))
            return Head(separator, header, at + len(header), len(row), below)
    return None


def _by_shape(lines: list[str], separator: str) -> Head | None:
    rows = [_cells(line, separator) for line in lines]
    counts = [_values(row) for row in rows]
    data = [i for i, row in enumerate(rows) if counts[i] >= 2 and 2 * counts[i] >= _filled(row)]
    if not data:
        return None
    width = sorted(len(rows[i]) for i in data)[len(data) // 2]
    used = sorted(_filled(rows[i]) for i in data)[len(data) // 2]
    full = [i for i in data if 2 * _filled(rows[i]) > used]
    start = next((i for i in full if abs(len(rows[i]) - width) <= 1), data[0])
    header: list[list[str]] = []
    for at in reversed(range(start)):
        row = _cells(lines[at].lstrip("\ufeff# "), separator)
        if not header and _values(row[:1]) and not unit_of(row[-1]) and 2 * _filled(row) <= used + 2:
            start = at  # a first row whose measurements are missing
        elif not _filled(row):
            continue
        elif 2 * _filled(row) > used and (separator != " " or len(row) == width):
            header.insert(0, row)
        elif not header and (len(row) == width or lines[at].startswith("# ")):
            continue  # remarks on a few of the columns, or on the file
        else:
            columns = [cells for cells in zip(*header, strict=False) if any(cells)]
            if len(set(columns)) == len(columns) or _filled(row) < 2:
                break
            for i in range(1, len(row)):  # merged cells, which tell columns of one name apart
                row[i] = row[i] or row[i - 1]
            header.insert(0, row + row[-1:] * (width - len(row)))
    if start > MAX_HEAD_LINES:
        return None
    return Head(separator, header, start, max(map(len, header), default=width), rows[start:])


def _unquoted(lines: list[str], separator: str) -> list[str]:
    """Undoes the quotes that a CSV writer puts around a whole row, when it is given one string.

    A spreadsheet that saves such a file again keeps the string whole, and may change the separator around it.
    """

    def inside(line: str) -> str:
        if _filled(row := _cells(line, separator)) != 1:
            return line
        for inner in SEPARATORS[:-1]:
            if (cells := _cells(row[0], inner)) and len(cells) in widths and not _values(cells):
                return row[0] if inner == separator else separator.join(cells)
        return line

    last = [row for row in (_cells(line, separator) for line in lines[-10:]) if _values(row) > 1]
    widths = {count for row in last for count in (len(row), _filled(row)) if count > 2}
    return [inside(line) if widths and at < MAX_HEAD_LINES else line for at, line in enumerate(lines)]


def find_head(lines: list[str]) -> Head | None:
    for separator in SEPARATORS[:-1]:
        lines = _unquoted(lines, separator)
    for separator in SEPARATORS:
        if head := _by_names(lines, separator):
            return head

    def merit(head: Head) -> tuple[bool, float]:
        rows = head.sample[:20]
        return bool(head.header), sum(map(_values, rows)) ** 2 / max(1, sum(map(_filled, rows)))

    heads = [head for separator in SEPARATORS[:-1] if (head := _by_shape(lines, separator))]
    return max(heads, key=merit) if heads else _by_shape(lines, " ")
