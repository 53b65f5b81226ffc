"""Columns from a text table, streamed, however it was saved."""

import codecs
import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rotorwatch.files import detect_encoding
from rotorwatch.replay.readers.csv_header import MAX_HEAD_LINES, NUMBER, Head, find_head
from rotorwatch.replay.readers.missing import is_missing
from rotorwatch.replay.readers.source import MAX_COLUMNS, Source, ask

BLOCK_CHARACTERS = 4 << 20
MAX_LINE_CHARACTERS = 1 << 20
MAX_HEAD_CHARACTERS = 2 << 20


def decoded(source: Source, file: io.BufferedReader) -> IO[str]:
    head = file.peek(1 << 16)
    encoding = source.mapping.encoding or detect_encoding(head[:4096])
    if encoding == "utf-8-sig":
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            encoding = "cp1252"
            source.note("the text is not UTF-8, and is read as Windows-1252; if names look wrong, set encoding")
    try:
        return io.TextIOWrapper(file, encoding, errors="replace")
    except (LookupError, ValueError):
        raise source.error(f"the encoding {encoding!r:.40} is unknown; {ask('encoding', 'cp1252')}") from None


def _copied(data: bytes) -> Any:
    """Arrow's threads let go of their input late. If it is Python's, and Python is exiting, that aborts the process."""
    buffer = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(buffer).write(data)
    return buffer


def _as_array(column: Any) -> Any:
    # to_numpy imports pandas, which takes as long as reading a million rows.
    return column.to_numpy() if column.null_count else np.concatenate([np.from_dlpack(part) for part in column.chunks])


class CsvTable:
    """Reads the header at once, and the rows one time."""

    def __init__(self, source: Source, text: IO[str], head_of: Callable[[list[str]], Head | None] = find_head) -> None:
        self._source, self._text = source, text
        lines: list[str] = []
        size = 0
        while len(lines) < MAX_HEAD_LINES + 30 and size < MAX_HEAD_CHARACTERS and (line := self._line()):
            lines.append(line)
            size += len(line)
            if max(map(line.count, ",;\t|")) >= MAX_COLUMNS:
                raise source.error(f"line {len(lines)} has over {MAX_COLUMNS} columns; export fewer channels")
        if not (head := head_of(lines)):
            raise source.error(
                f"no column names with rows of numbers below them in the first {MAX_HEAD_LINES} lines; "
                "check that this is a log, and that it has rows"
            )
        self._separator, self.header, self._line_number, self.width, self._sample = head
        self._pending = "".join(lines[head.length :])
        self._decimal_mark: str | None = source.mapping.decimal
        if self._separator == "," and not self._decimal_mark:
            numbers = " ".join(cell for row in self._sample for cell in row if NUMBER.fullmatch(cell))
            self._decimal_mark = "," if "." not in numbers and re.search(r",(?!\d{3}\b)", numbers) else "."

    def is_text(self, position: int) -> bool:
        cells = [row[position] for row in self._sample if position < len(row) and not is_missing(row[position])]
        return 2 * sum(bool(re.search(r"\d[-/:. ]\w+[-/:.]|\d:\d|\dT\d", cell)) for cell in cells) > len(cells)

    def read(self, numbers: list[int], texts: list[int], codes: Sequence[int] = ()) -> Iterator[dict[int, Any]]:
        words = [*texts, *codes]
        while block := self._pending + self._take(self._text.read, BLOCK_CHARACTERS):
            block, self._pending = (block + self._line()).rstrip("\x1a\0"), ""
            data = block.encode(errors="replace")
            if not texts and (columns := self._parse_plain(data, [*numbers, *codes])):
                yield columns
                self._line_number += len(columns[numbers[0]])
                continue
            yield self._parse_quickly(data, numbers, words) or self._parse_carefully(block, numbers, words)
            self._line_number += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))

    def _take(self, read: Any, size: int) -> str:
        try:
            return str(read(size))
        except UnicodeError:
            raise self._source.error(f"is not text in the encoding tried; {ask('encoding', 'NAME')}") from None

    def _line(self) -> str:
        line = self._take(self._text.readline, MAX_LINE_CHARACTERS)
        if len(line) == MAX_LINE_CHARACTERS:
            raise self._source.error("a line is longer than 1 MB; check that this is a CSV file")
        return line

    def _parse_plain(self, data: bytes, numbers: list[int]) -> dict[int, Any] | None:
        if len(data) < BLOCK_CHARACTERS or self._decimal_mark is None:
            return None  # a short log is not worth loading the compiler for
        from rotorwatch.replay.readers.plain_numbers import parse_plain

        return parse_plain(data, self.width, numbers, self._separator, self._decimal_mark)

    def _parse_quickly(self, data: bytes, numbers: list[int], texts: list[int]) -> dict[int, Any] | None:
        if self._decimal_mark is None and numbers:
            return None
        if not numbers and any(row[0] and f"\n{row[0]}".encode() in data for row in self.header):
            return None  # no failing number would give a repeated header away
        types = {str(i): pa.float64() for i in numbers} | {str(i): pa.string() for i in texts}
        try:
            table = pyarrow.csv.read_csv(
                _copied(data),
                pyarrow.csv.ReadOptions(column_names=[str(i) for i in range(self.width)]),
                pyarrow.csv.ParseOptions(delimiter=self._separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types),
                    column_types=types,
                    decimal_point=self._decimal_mark or ".",
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if all(column.null_count for column in table.columns):
            return None  # rows that are wholly empty have to be told from rows without a time
        return {i: _as_array(table[str(i)]) for i in numbers} | {i: table[str(i)].combine_chunks() for i in texts}

    def _parse_carefully(self, block: str, numbers: list[int], texts: list[int]) -> dict[int, Any]:
        rows, words, whole_lines = [], [], block.count("\n")
        reader = csv.reader(io.StringIO(block), delimiter=self._separator, skipinitialspace=True)
        try:
            for cells in reader:
                line = self._line_number + reader.line_num
                if not "".join(cells).strip() or re.match(r"#(\s|$)", cells[0]):
                    continue
                if cells in self.header or (re.match(r"[^\W\d]{3}", cells[0]) and not "".join(cells[1:]).strip()):
                    self._source.skipped["lines of text"] += 1
                    continue
                if "".join(cells[self.width :]).strip():
                    raise self._source.error(
                        f"line {line} has {len(cells)} values under {self.width} names; "
                        "with decimal commas, separate the columns by semicolons"
                    )
                if len(cells) < self.width and reader.line_num > whole_lines:
                    cells.pop()  # the file was cut off, perhaps in the middle of this number
                cells += [""] * (self.width - len(cells))
                rows.append([self._number(cells[i], i, line) for i in numbers])
                words.append([cells[i].strip() for i in texts])
        except csv.Error:
            raise self._source.error(
                f"line {self._line_number + reader.line_num} cannot be split into cells; look for an unclosed quote"
            ) from None
        columns = dict(zip(numbers, np.array(rows).reshape(len(rows), len(numbers)).T, strict=True))
        return columns | {i: pa.array([row[n] or None for row in words], pa.string()) for n, i in enumerate(texts)}

    def _number(self, cell: str, position: int, line: int) -> float:
        text = cell.strip().replace("−", "-")
        if not text[:1].isdigit() and is_missing(text):
            return math.nan
        mark = "," if "," in text else "." if "." in text else self._decimal_mark
        self._decimal_mark = self._decimal_mark or mark
        try:
            if mark == self._decimal_mark and "_" not in text:
                return float(text.replace(",", "."))
        except ValueError:
            pass
        name = " ".join(row[position] for row in self.header if position < len(row)) or f"column {position}"
        raise self._source.error(
            f"line {line}: {name:.80} is {cell[:40]!r}; "
            "give a plain number, with the file's one decimal mark and no thousands separator"
        )
