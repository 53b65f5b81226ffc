"""A table of any origin, as packets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rotorwatch.devices.frames import FREQ, TIME, frame_table
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.wire.c37118_quality import objection
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.replay.readers.clock import Clock
from rotorwatch.replay.readers.layout import Layout, choose_pmu, find_layout, is_plain
from rotorwatch.replay.readers.measurements import Measurements
from rotorwatch.replay.readers.names import PLAIN, Column, describe, plain_name, words
from rotorwatch.replay.readers.source import Packets, Source, Table, ask
from rotorwatch.runtime.findings.plausibility import FRAMES_TO_JUDGE

MAX_PMUS = 1000


def read_table(source: Source, table: Table) -> Iterator[Packets]:
    columns, source.is_table = describe(table.header, table.width), True
    source.channels = [_label(column) for column in columns if column.name or not table.header]
    layout, plain = find_layout(source, columns), is_plain(columns)
    chosen = [(key, column) for key, found in layout.items() for column in found]
    if any(plain_name(column.name) not in PLAIN for _, column in chosen):
        source.note("columns: " + "; ".join(f"{key} = {', '.join(map(str, found))}" for key, found in layout.items()))
    texts = [
        column.position
        for key, column in chosen
        if key in ("date", "pmu_column", "status") or (key in ("time", "arrival") and table.is_text(column.position))
    ]
    numbers = [column.position for _, column in chosen if column.position not in texts]
    clock, measure = Clock(source, layout, plain), Measurements(source, layout, plain)
    chunks = table.read(numbers, texts)
    if "pmu_column" in layout:
        chunks = _of_one_pmu(source, chunks, layout["pmu_column"][0].position)
    for chunk in chunks:
        if not len(chunk[layout["time"][0].position]):
            continue
        with np.errstate(all="ignore"):
            time, arrival = clock(chunk)
            frames = frame_table(time=time, **({} if source.times_only else measure(chunk, time)))
            field_current = measure.field_current(chunk)
        if "status" in layout:
            flagged = _flagged(source, layout, chunk)
            frames[flagged, TIME + 1 :] = np.nan
            if field_current is not None:
                field_current[flagged] = np.nan
        if not plain or texts:
            _require_distinct_times(source, frames[:FRAMES_TO_JUDGE])
        yield Packets(frames, arrival, field_current)


def _label(column: Column) -> str:
    meaning = ", ".join(filter(None, (column.quantity, column.phase and f"phase {column.phase}", column.unit)))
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


def _flagged(source: Source, layout: Layout, chunk: dict[int, Any]) -> Any:
    """Rows whose STAT word forbids their use."""
    column, mapping = layout["status"][0], source.mapping
    is_stat = mapping.status is not None or "stat" in words(column.name).split()
    settings = Channels(
        accept_test_mode=bool(mapping.accept_test_mode), max_time_error_s=mapping.max_time_error_s or 1e-5
    )
    labels, bad = chunk[column.position].cast(pa.string()), []
    for label in labels.drop_null().unique().to_pylist():
        text = label.strip().lower().removesuffix(".0")
        if text in ("", "nan", "good", "ok") or not text.strip("0x"):
            continue
        try:
            word = int(text, 16 if text.startswith("0x") else 10) if is_stat else -1
        except ValueError:
            word = -1
        if not 0 <= word <= 0xFFFF:
            raise source.error(
                f"column {column} holds {label!r:.40}, whose meaning is not known; if it is the C37.118 STAT word, in "
                f"decimal or as 0x…, {ask('status', column.position)}; to use every row, --log ignore_status=true"
            )
        if objection(word, 0, 0, settings):
            bad.append(label)
            source.note(f"rows that column {column} marks as bad or unsynchronised are rejected")
    return np.asarray(pc.is_in(labels, pa.array(bad, pa.string())), bool)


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
