"""A table of any origin, as packets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rotorwatch.devices.frames import FREQ, TIME, frame_table
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.wire.selection import listing
from rotorwatch.replay.readers.clock import Clock
from rotorwatch.replay.readers.columns import describe
from rotorwatch.replay.readers.flags import Flags
from rotorwatch.replay.readers.layout import choose_pmu, find_layout, find_long_layout, is_plain, positions
from rotorwatch.replay.readers.long_table import LongTable
from rotorwatch.replay.readers.measurements import Measurements
from rotorwatch.replay.readers.names import PLAIN, Column, plain_name, words
from rotorwatch.replay.readers.source import Packets, Source, Table, ask
from rotorwatch.runtime.findings.plausibility import FRAMES_TO_JUDGE

MAX_PMUS = 1000


def read_table(source: Source, table: Table, columns: list[Column] | None = None) -> Iterator[Packets]:
    """`columns` is for a table that knows more about them than its header says."""
    columns, source.is_table = columns or describe(table.header, table.width), True
    if long_layout := find_long_layout(source, columns):
        table = LongTable(source, table, long_layout)
        columns = describe(table.header, table.width)
    source.channels = [_label(column) for column in columns if column.name or not table.header]
    layout, plain = find_layout(source, columns), is_plain(columns)
    if any(plain_name(column.name) not in PLAIN for key in layout.keys() - {"flag"} for column in layout[key]):
        source.note("columns: " + "; ".join(f"{key} = {listing(map(str, found))}" for key, found in layout.items()))
    numbers, texts, codes = positions(table, layout)
    clock, measure = Clock(source, layout, plain), Measurements(source, layout, plain)
    flags = Flags(source, layout, plain)
    chunks = table.read(numbers, texts, codes)
    if "pmu_column" in layout:
        chunks = _of_one_pmu(source, chunks, layout["pmu_column"][0].position)
    for chunk in chunks:
        if not len(chunk[layout["time"][0].position]):
            continue
        with np.errstate(all="ignore"):
            time, arrival = clock(chunk)
            frames = frame_table(time=time, **({} if source.times_only else measure(chunk, time)))
            field_current = measure.field_current(chunk)
        if codes:
            flagged = flags(chunk)
            frames[flagged, TIME + 1 :] = np.nan
            if field_current is not None:
                field_current[flagged] = np.nan
        if not plain or texts:
            _require_distinct_times(source, frames[:FRAMES_TO_JUDGE])
        yield Packets(frames, arrival, field_current)


def _label(column: Column) -> str:
    meaning = ", ".join(
        filter(None, (column.quantity, column.phase and f"phase {column.phase}", column.unit, column.coding))
    )
    return f"{column}: {meaning if column.quantity else 'not recognised'}"


def _of_one_pmu(source: Source, chunks: Iterator[dict[int, Any]], position: int) -> Iterator[dict[int, Any]]:
    """For a log with a row for each PMU and instant. A PMU may first appear anywhere in it."""
    names: dict[str, None] = {}
    wanted = source.mapping.pmu
    for chunk in chunks:
        labels = pc.utf8_trim_whitespace(chunk[position].cast(pa.string())).fill_null("")
        names |= dict.fromkeys(filter(None, labels.unique().to_pylist()))
        if len(names) > MAX_PMUS:
            raise source.error(f"column {position} names over {MAX_PMUS} PMUs; {ask('pmu_column', 'NAME')}")
        if wanted is None:
            if len(names) > 1 and not source.times_only:
                choose_pmu(source, names)
            yield chunk
        elif any(f" {words(str(wanted))} " in f" {words(name)} " for name in names):
            # Only a whole name will do, since a better match could come later.
            own = [name for name in names if words(name) == words(str(wanted))]
            keep = np.asarray(pc.equal(labels, choose_pmu(source, own)), bool) if own else np.zeros(len(labels), bool)
            source.skipped["rows of other PMUs"] += int((~keep).sum())
            yield {i: part[keep] if isinstance(part, np.ndarray) else part.filter(keep) for i, part in chunk.items()}
        else:
            source.skipped["rows of other PMUs"] += len(labels)
    if wanted is not None and words(name := choose_pmu(source, names)) != words(str(wanted)):
        raise source.error(f"no PMU is named {wanted!r:.80}; give --pmu {name!r} in full")


def _require_distinct_times(source: Source, frames: Array) -> None:
    frames = frames[np.argsort(frames[:, TIME], kind="stable")]
    steps = np.diff(frames[:, :FREQ], axis=0)
    clashes = (steps[:, TIME] == 0) & (np.abs(steps[:, TIME + 1 :]) > 0).any(axis=1)
    if clashes.sum() > max(5, 0.2 * len(frames)):
        raise source.error(
            f"many rows share a time, such as {frames[clashes.argmax(), TIME]:.13g}, with different values; if the "
            "fraction of the second was lost or daylight saving ended, export again in UTC with it; "
            f"if they are several PMUs, {ask('pmu_column', 'NAME')}"
        )
