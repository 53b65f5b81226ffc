"""An xlsx sheet, written out as text so that the rules for CSV apply to it."""

import csv
import warnings
import zipfile
from contextlib import closing
from datetime import datetime, time
from typing import IO

import openpyxl

from rotorwatch.devices.wire.selection import listing
from rotorwatch.replay.readers.source import FREE_EXPANSION_BYTES, MAX_COLUMNS, MAX_EXPANSION, Source, ask

MAX_UNPACKED_BYTES = 1 << 30
MAX_STRINGS_BYTES = 100 << 20
MAX_ROWS = 1 << 20


def _text(value: object) -> object:
    return value.isoformat(timespec="microseconds") if isinstance(value, datetime | time) else value


def write_sheet(source: Source, file: IO[bytes], text: IO[str]) -> None:
    with source.damage("an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        parts = zipfile.ZipFile(file).infolist()
        limit = min(MAX_UNPACKED_BYTES, FREE_EXPANSION_BYTES + MAX_EXPANSION * sum(p.compress_size for p in parts))
        held = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
        if sum(part.file_size for part in parts) > limit or held > MAX_STRINGS_BYTES:
            raise source.error("unpacks to more than a workbook may; save the sheet as CSV")
        if not any(part.filename.startswith("xl/") for part in parts):
            raise source.error("is a zip archive, but no xlsx workbook; unpack it, or save the sheet as xlsx or CSV")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly
            wanted = source.mapping.sheet
            sheets = [sheet for sheet in book.worksheets if sheet.title == wanted]
            if wanted is None:
                sheets = [s for s in book.worksheets if any(map(any, s.iter_rows(max_row=200, values_only=True)))]
            if len(sheets) != 1:
                raise source.error(
                    f"{len(sheets)} sheets could hold the log; {ask('sheet', 'NAME')}, one of: "
                    + listing(map(repr, book.sheetnames))
                )
            source.note(f"the sheet {sheets[0].title!r} is read")
            writer, width = csv.writer(text, delimiter="\t", lineterminator="\n"), 0
            for count, row in enumerate(sheets[0].iter_rows(values_only=True)):
                if count >= MAX_ROWS or (width := max(width, len(row))) > MAX_COLUMNS:
                    raise source.error(f"the sheet has over {MAX_ROWS} rows or {MAX_COLUMNS} columns; save it as CSV")
                writer.writerow([*map(_text, row), *[None] * (width - len(row))] if row else [])
    text.seek(0)
