"""A COMTRADE record of phasors, as a table that is streamed."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from rotorwatch.devices.quantities import Array
from rotorwatch.files import MAX_SETTINGS_BYTES, detect_encoding
from rotorwatch.replay.readers.comtrade_channels import analog_columns, flag_column, takes_ratio
from rotorwatch.replay.readers.comtrade_settings import FORMS, read_settings
from rotorwatch.replay.readers.comtrade_times import SampleTimes
from rotorwatch.replay.readers.csv_header import Head
from rotorwatch.replay.readers.csv_table import CsvTable, decoded
from rotorwatch.replay.readers.names import Column
from rotorwatch.replay.readers.source import Source

BLOCK_BYTES = 4 << 20
UNKNOWN_COUNT = 999_999_999  # a server that streams a record states the largest count that it can
_NUMBER, _STAMP, _VALUES = range(3)  # the fields of a sample
_NO_STAMP = 0xFFFFFFFF
# What stands for a missing value: in the later revisions, and in that of 1991.
_ABSENT: dict[str, tuple[list[float], ...]] = {
    "ASCII": ([99999], [999999]),
    "BINARY": ([-0x8000], [-0x8000, -1]),
    "BINARY32": ([-(2.0**31)],) * 2,
    "FLOAT32": ([float(np.finfo(np.float32).min)],) * 2,
}
_SECTION = re.compile(r"(?i)\W*-- *file type: *([a-z]+)")


def partner(path: Path, suffix: str) -> Path | None:
    return next((file for s in (suffix, suffix.upper()) if (file := path.with_suffix(s)).is_file()), None)


def is_comtrade(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in (".cfg", ".cff") or (suffix == ".dat" and bool(partner(path, ".cfg")))


def _decode(source: Source, data: bytes) -> str:
    with source.damage("text in the encoding tried"):
        return decoded(source, io.BufferedReader(io.BytesIO(data), len(data) + 1)).read()


def _open_pair(source: Source, stack: ExitStack) -> tuple[str, IO[Any]]:
    settings, data = (partner(source.path, suffix) for suffix in (".cfg", ".dat"))
    if not (settings and data):
        raise source.error("a COMTRADE record needs its .cfg and .dat files side by side")
    with source.open(settings) as file:
        return _decode(source, file.read(MAX_SETTINGS_BYTES)), stack.enter_context(source.open(data))


def _open_single(source: Source, stack: ExitStack) -> tuple[str, IO[Any]]:
    """The configuration of a .cff, and the file where its data begins."""
    raw = stack.enter_context(source.open())
    file: IO[Any] = raw if detect_encoding(raw.peek(4096)[:64]) == "utf-8-sig" else decoded(source, raw)
    section, lines, size = "", list[bytes](), 0
    while size < MAX_SETTINGS_BYTES and (line := file.readline(MAX_SETTINGS_BYTES)):
        size += len(line)
        line = line.encode() if isinstance(line, str) else line
        if found := _SECTION.match(line.decode(errors="ignore")):
            if (section := found[1].upper()) == "DAT":
                return _decode(source, b"".join(lines)), file
        elif section == "CFG":
            lines.append(line)
    raise source.error("has no line '--- file type: DAT ---', which starts the data of a .cff; copy it again")


class ComtradeRecord:
    """Its columns are the time, the analog channels, and the digital ones that judge a sample."""

    def __init__(self, source: Source, stack: ExitStack) -> None:
        text, self._data = (_open_single if source.path.suffix.lower() == ".cff" else _open_pair)(source, stack)
        self._source, self._settings = source, read_settings(source, text)
        self.columns = [Column(0, "Timestamp", "time", "s"), *analog_columns(self._settings.analogs)]
        self._fields = list(range(_STAMP, _STAMP + len(self.columns)))
        for field, channel in enumerate(self._settings.digitals, _STAMP + len(self.columns)):
            if column := flag_column(len(self.columns), channel):
                self.columns.append(column)
                self._fields.append(field)
        self.header, self.width = [[column.name for column in self.columns]], len(self.columns)

    def is_text(self, position: int) -> bool:
        return position == 0 and self._settings.start.dated

    def read(self, numbers: list[int], texts: list[int], codes: Sequence[int] = ()) -> Iterator[dict[int, Any]]:
        wanted, times = [i for i in (*numbers, *texts, *codes) if i], SampleTimes(self._source, self._settings)
        samples = self._ascii if self._settings.form == "ASCII" else self._binary
        count, first, last = 0, 0.0, 0.0
        for block in samples([_NUMBER, _STAMP, *(self._fields[i] for i in wanted)]):
            if not len(block[_NUMBER]):
                continue
            first = first if count else block[_NUMBER][0]
            count, last = count + len(block[_NUMBER]), block[_NUMBER][-1]
            with np.errstate(all="ignore"):
                chunk: dict[int, Any] = {i: self._values(i, block[self._fields[i]]) for i in wanted}
                time = self._time(times(block[_NUMBER], np.where(block[_STAMP] == _NO_STAMP, np.nan, block[_STAMP])))
            yield chunk | {i: pa.array(chunk[i]).cast(pa.string()) for i in texts if i} | {0: time}
        # Writers state either the count or the last number, and start from 0, from 1 or from anywhere.
        stated = self._settings.rates[-1][1]
        if max(count, last - first + 1, last if first <= stated else 0) < stated < UNKNOWN_COUNT:
            raise self._source.error(f"holds {count} samples, fewer than the {stated} that it states; copy it again")
        if 0 < stated < min(count, last):
            self._source.note(f"the record states {stated} samples, and all the {count} that it holds are read")

    def _time(self, seconds: Array) -> Any:
        start, offset = self._settings.start, self._settings.utc_offset
        if not start.dated:
            return start.micro / 1e6 + seconds
        if not (np.abs(seconds) < 1e10).all():
            raise self._source.error("its time stamps span centuries; check their multiplier, or export it again")
        micro = start.micro - (offset or 0) * 10**6 + np.round(seconds * 1e6).astype(np.int64)
        return pa.array(micro, pa.timestamp("us", None if offset is None else "UTC"))

    def _values(self, position: int, samples: Array) -> Array:
        settings, column = self._settings, self.columns[position]
        if position > len(settings.analogs):
            return samples
        channel = settings.analogs[position - 1]
        ratio = channel.ratio if takes_ratio(channel, column) else 1.0
        if math.isnan(ratio):
            raise self._source.error(
                f"channel {column} holds secondary values, but not the transformer's ratio; write its primary and "
                "secondary ratings into the channel's line of the configuration"
            )
        if ratio != 1:
            self._source.note("secondary values are turned into primary ones by the record's ratios")
        is_absent = np.isin(samples, _ABSENT[settings.form][settings.is_1991])
        return np.where(is_absent, np.nan, (samples * channel.gain + channel.offset) * ratio)

    def _ascii(self, fields: list[int]) -> Iterator[dict[int, Array]]:
        channels = self._settings.analogs + self._settings.digitals
        names = ["the sample number", "the time stamp", *(channel.name for channel in channels)]

        def head(lines: list[str]) -> Head:
            first = next((line for line in lines if line.strip("\x1a\0 \n")), None)
            if first and not len(first.rstrip(", \n").split(",")) <= len(names) <= len(first.split(",")):
                raise self._source.error(
                    f"its data starts with {first.strip()!r:.60}, where the configuration calls for {len(names)} "
                    "numbers between commas; check that the two belong together"
                )
            return Head(",", [names], 0, len(names), [])

        text = decoded(self._source, self._data) if isinstance(self._data, io.BufferedReader) else self._data
        return CsvTable(self._source, text, head).read(sorted(set(fields)), [])

    def _binary(self, fields: list[int]) -> Iterator[dict[int, Array]]:
        settings, analogs = self._settings, len(self._settings.analogs)
        sample = np.dtype(
            [
                ("head", "<u4", (_VALUES,)),
                ("analog", FORMS[settings.form], (analogs,)),
                ("digital", "<u2", (math.ceil(len(settings.digitals) / 16),)),
            ]
        )
        mismatch = self._source.error(
            f"its data is not {settings.form} with the channels that it states; check that the two belong together"
        )
        if not isinstance(self._data, io.BufferedReader):
            raise mismatch
        while data := self._data.read(max(2, BLOCK_BYTES // sample.itemsize) * sample.itemsize):
            rows = np.frombuffer(data, sample, len(data) // sample.itemsize)
            # Old recorders fill their last block with zeros or end-of-file marks.
            octets = rows.view(np.uint8).reshape(len(rows), sample.itemsize)
            rows = rows[octets.any(axis=1) & (rows["head"][:, _NUMBER] != 0x1A1A1A1A)]
            steps = np.diff(rows["head"][:, _NUMBER].astype(float))
            if ((steps < 0) | (steps > 1000)).sum() > 1 + 0.1 * len(steps):
                raise mismatch
            with np.errstate(invalid="ignore"):
                block = {field: _field(rows, field, analogs).astype(float) for field in fields}
            yield block


def _field(rows: Any, field: int, analogs: int) -> Any:
    if field < _VALUES:
        return rows["head"][:, field]
    if field < _VALUES + analogs:
        return rows["analog"][:, field - _VALUES]
    word, bit = divmod(field - _VALUES - analogs, 16)
    return rows["digital"][:, word] >> bit & 1
