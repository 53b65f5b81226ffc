"""Columns of numbers from a CSV file, streamed, however it was saved."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, detect_encoding, open_input

BLOCK_CHARACTERS = 4 << 20
MAX_LINE_CHARACTERS = 1 << 20
MAX_TITLE_LINES = 50
MISSING = ("", "nan", "na", "n/a", "null", "none", "-")


class CsvTable:
    """Finds the header row that names `required`, and reads those columns and any of `optional`."""

    def __init__(self, path: PathLike, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.path, self.required, self.optional = path, required, optional
        self.fraction_read = 0.0

    def __iter__(self) -> Iterator[dict[str, Array]]:
        with open_input(self.path) as raw:
            assert isinstance(raw, io.BufferedReader)
            size = max(1, Path(self.path).stat().st_size)
            text = io.TextIOWrapper(raw, detect_encoding(raw.peek(4096)), errors="replace")
            self._find_header(text)
            while block := text.read(BLOCK_CHARACTERS):
                block = (block + self._line(text)).rstrip("\x1a\0")
                yield self._parse_quickly(block) or self._parse_carefully(block)
                self._line_number += block.count("\n")
                self.fraction_read = raw.tell() / size if raw.seekable() else 0.0

    def _line(self, text: io.TextIOWrapper) -> str:
        line = text.readline(MAX_LINE_CHARACTERS)
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{self.path}: a line is longer than 1 MB; check that this is a CSV file")
        return line

    def _find_header(self, text: io.TextIOWrapper) -> None:
        fewest_missing = list(self.required)
        for self._line_number in range(1, MAX_TITLE_LINES + 1):
            line = self._line(text)[:100_000].lstrip("\ufeff# ")
            for self._separator in ",;\t|":
                cells = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])
                self._names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
                missing = [name for name in self.required if name not in self._names]
                if not missing:
                    self._wanted = [name for name in (*self.required, *self.optional) if name in self._names]
                    self._decimal_mark = "." if self._separator == "," else None
                    if twice := [name for name in self._wanted if self._names.count(name) > 1]:
                        raise InputError(f"{self.path}: two columns are named {twice[0]}; remove or rename one")
                    return
                fewest_missing = min(fewest_missing, missing, key=len)
        raise InputError(
            f"{self.path}: no column named {', '.join(fewest_missing)}; the header must have {', '.join(self.required)}"
        )

    def _parse_quickly(self, block: str) -> dict[str, Array] | None:
        if self._decimal_mark is None:
            return None
        numbers = [str(self._names.index(name)) for name in self._wanted]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block.encode()),
                pyarrow.csv.ReadOptions(column_names=[str(i) for i in range(len(self._names))]),
                pyarrow.csv.ParseOptions(delimiter=self._separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=numbers,
                    column_types=dict.fromkeys(numbers, pa.float64()),
                    decimal_point=self._decimal_mark,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table[0].null_count:
            return None  # rows that are wholly empty have to be told from rows without a time
        return {name: column.to_numpy() for name, column in zip(self._wanted, table.columns, strict=True)}

    def _parse_carefully(self, block: str) -> dict[str, Array]:
        positions, rows = [self._names.index(name) for name in self._wanted], []
        whole_lines = block.count("\n")
        reader = csv.reader(io.StringIO(block), delimiter=self._separator, skipinitialspace=True)
        try:
            for cells in reader:
                line = self._line_number + reader.line_num
                if not "".join(cells).strip() or re.match(r"#(\s|$)", cells[0]):
                    continue
                if "".join(cells[len(self._names) :]).strip():
                    raise InputError(
                        f"{self.path}: line {line} has {len(cells)} values under {len(self._names)} names; "
                        "with decimal commas, separate the columns by semicolons"
                    )
                if len(cells) < len(self._names) and reader.line_num > whole_lines:
                    cells.pop()  # the file was cut off, perhaps in the middle of this number
                cells += [""] * (len(self._names) - len(cells))
                rows.append([self._number(cells[i], self._names[i], line) for i in positions])
        except csv.Error as error:
            raise InputError(f"{self.path}: line {self._line_number + reader.line_num}: {error}") from None
        return dict(zip(self._wanted, np.array(rows).reshape(-1, len(positions)).T, strict=True))

    def _number(self, cell: str, name: str, line: int) -> float:
        text = cell.strip().replace("−", "-")
        if text.lower() in MISSING or re.fullmatch(r"#[A-Z/0]+[!?]?", text):  # a spreadsheet's error
            return math.nan
        mark = "," if "," in text else "." if "." in text else self._decimal_mark
        self._decimal_mark = self._decimal_mark or mark
        try:
            if mark == self._decimal_mark and "_" not in text:
                return float(text.replace(",", "."))
        except ValueError:
            pass
        raise InputError(
            f"{self.path}: line {line}: {name} is {cell[:40]!r}; "
            "give a plain number, with the file's one decimal mark and no thousands separator"
        )
