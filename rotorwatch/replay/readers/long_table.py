"""A table with a row for each tag and time, as one with a column for each tag."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rotorwatch.devices.quantities import Array
from rotorwatch.replay.readers.clock import Clock
from rotorwatch.replay.readers.flags import Flags
from rotorwatch.replay.readers.layout import CLOCK_KEYS, Layout, positions
from rotorwatch.replay.readers.names import unit_of
from rotorwatch.replay.readers.source import MAX_COLUMNS, Source, Table, ask

MAX_ROWS = 20_000_000
CHUNK_ROWS = 65_536
_JOINT = "\x1f"


class LongTable:
    """Is read whole, since the rows may be sorted by tag. The keys that describe those rows are then used up."""

    def __init__(self, source: Source, table: Table, layout: Layout) -> None:
        self._source, self._layout = source, layout
        self._series: dict[str, list[tuple[Array, Array]]] = {}
        clock, flags, count = Clock(source, layout, False, ordered=False), Flags(source, layout, False), 0
        numbers, texts, codes = positions(table, layout)
        for chunk in table.read(numbers, texts, codes):
            if not len(values := chunk[layout["value"][0].position]):
                continue
            count += len(values)
            # Going by the share that has been read, a table that is far too long is refused at once.
            if count > MAX_ROWS or count > 1.5 * MAX_ROWS * (source.fraction_read or 1):
                raise source.error(
                    f"has over {MAX_ROWS:,} rows of one value each; export fewer tags, a shorter time, or a column "
                    "for each tag"
                )
            with np.errstate(all="ignore"):
                self._keep(chunk, clock(chunk)[0], np.where(flags(chunk), np.nan, values) if codes else values)
        self.header = [["Timestamp (s)", *self._series]]
        self.width = len(self.header[0])
        used = dict.fromkeys((*CLOCK_KEYS, "status", "time_quality"))
        source.mapping = msgspec.structs.replace(source.mapping, **used, time_unit=None)

    def _keep(self, chunk: dict[int, Any], time: Array, values: Array) -> None:
        keys = [key for key in ("pmu_column", "tag", "unit_column") if key in self._layout]
        parts = [chunk[self._layout[key][0].position].cast(pa.string()).fill_null("") for key in keys]
        coded = pc.dictionary_encode(pc.binary_join_element_wise(*map(pc.utf8_trim_whitespace, parts), _JOINT))
        if len(coded.dictionary) >= MAX_COLUMNS or len(self._series) >= MAX_COLUMNS:
            raise self._source.error(f"has over {MAX_COLUMNS} tags; export fewer, or {ask('tag', 'NAME')}")
        index = np.asarray(coded.indices, int)
        groups = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
        for text, rows in zip(coded.dictionary.to_pylist(), groups, strict=True):
            cells = dict(zip(keys, text.split(_JOINT), strict=False))
            unit, rows = cells.get("unit_column", ""), rows[np.isfinite(time[rows])]
            # "Unit" may as well be the generating unit.
            labels = cells.get("pmu_column"), "" if unit_of(unit) else unit, cells["tag"]
            name = ":".join(filter(None, labels)) + (f" ({unit})" if unit_of(unit) else "")
            if cells["tag"] and len(rows):
                self._series.setdefault(name, []).append((time[rows], values[rows]))

    def _sorted(self, position: int) -> tuple[Array, Array]:
        name = self.header[0][position]
        time, values = map(np.concatenate, zip(*self._series.pop(name), strict=True))
        order = np.argsort(time, kind="stable")
        time, values = time[order], values[order]
        if (clashes := (np.diff(time) == 0) & (np.abs(np.diff(values)) > 0)).any():
            raise self._source.error(
                f"{name!r:.80} has two values at the time {time[clashes.argmax()]:.13g}; if the fraction of the second "
                "was lost or daylight saving ended, export again in UTC with it; if they are of several PMUs, "
                + ask("pmu_column", "NAME")
            )
        return time, values

    def is_text(self, position: int) -> bool:
        return False

    def read(self, numbers: list[int], texts: list[int], codes: Sequence[int] = ()) -> Iterator[dict[int, Any]]:
        measured = [i for i in numbers if i] or [i for i in range(1, self.width) if i not in codes]
        series = {i: self._sorted(i) for i in (*measured, *codes)}
        self._series.clear()
        instants = np.zeros(0)
        for i in measured:
            instants = np.union1d(instants, series[i][0])
        for start in range(0, len(instants), CHUNK_ROWS):
            chunk = {0: instants[start : start + CHUNK_ROWS]}
            for i, (time, values) in series.items():
                at = np.searchsorted(time, chunk[0], "right") - 1
                # A historian may store a flag only when it changes.
                chunk[i] = np.where(at >= 0 if i in codes else time[at] == chunk[0], values[at], np.nan)
            self._source.fraction_read = (start + len(chunk[0])) / len(instants)
            yield chunk
