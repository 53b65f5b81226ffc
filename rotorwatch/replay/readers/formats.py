"""Tells a file's format by its content, and imports only that format's library."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, TYPE_CHECKING

from rotorwatch.devices.wire.c37118 import MIN_FRAME_BYTES, checksum
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.files import open_input
from rotorwatch.replay.readers.comtrade_record import ComtradeRecord, is_comtrade
from rotorwatch.replay.readers.csv_table import CsvTable, decoded
from rotorwatch.replay.readers.source import Packets, Source, Table
from rotorwatch.replay.readers.table_log import read_table

if TYPE_CHECKING:
    from rotorwatch.replay.readers.capture import Captured

_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x4d\x3c\xb2\xa1")
_PCAPNG = b"\n\r\r\n"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"MATLAB": "a MAT file",
    b"\x89HDF": "an HDF5 file",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
}


def read_packets(source: Source) -> Iterator[Packets]:
    with ExitStack() as stack:
        file = stack.enter_context(source.open())
        head = file.peek(1 << 16)
        is_pcapng = head.startswith(_PCAPNG) and head[8:12] in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
        is_pcap = is_pcapng or head.startswith(_PCAP)
        if not (is_pcap or _is_raw(head)):
            if is_comtrade(source.path):
                record = ComtradeRecord(source, stack)
                yield from read_table(source, record, record.columns)
            else:
                yield from read_table(source, _table(source, file, head, stack))
            return
    from rotorwatch.replay.readers import capture, stream_log

    if not source.path.is_file():
        raise source.error("a capture is read more than once; save it to a file first")

    def frames() -> Iterator["Captured"]:
        with source.open() as file:
            yield from capture.pcap_frames(source, file, is_pcapng) if is_pcap else capture.raw_frames(file)

    yield from stream_log.read_stream(source, frames)


def _is_raw(head: bytes) -> bool:
    pieces = [] if head.startswith((b"PAR1", b"PK\3\4")) else Splitter().feed(head)
    return sum(len(piece) >= MIN_FRAME_BYTES and piece[0] == 0xAA and not checksum(piece) for piece in pieces) > 1


def _seekable(source: Source, file: IO[bytes], head: bytes, stack: ExitStack) -> IO[bytes]:
    if source.path.is_file():
        original = stack.enter_context(open_input(source.path))
        if original.read(4) == head[:4]:
            original.seek(0)
            return original
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    return copy


def _table(source: Source, file: io.BufferedReader, head: bytes, stack: ExitStack) -> Table:
    if head.startswith(b"PAR1"):
        from rotorwatch.replay.readers.arrow_table import parquet_table

        return parquet_table(source, _seekable(source, file, head, stack))
    if head.startswith(b"PK\3\4"):
        from rotorwatch.replay.readers.workbook import write_sheet

        text = stack.enter_context(tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace"))  # noqa: SIM115
        write_sheet(source, _seekable(source, file, head, stack), text)
        return CsvTable(source, text)
    for mark, form in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise source.error(f"is {form}, which is not read; save it as CSV, xlsx or Parquet, with gzip at most")
    return CsvTable(source, decoded(source, file))
