"""A whole replay, from a log to sinks or to a DataFrame."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import msgspec
import pyarrow as pa

from rotorwatch.design.file import Design, load_design, notice
from rotorwatch.devices.frames import Rows
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.errors import RotorwatchError
from rotorwatch.files import PathLike, convert
from rotorwatch.replay.log import Log
from rotorwatch.replay.output import Sink, arrow_table
from rotorwatch.replay.playback import Playback
from rotorwatch.replay.smoother import require_smoothable, smoothed
from rotorwatch.replay.typical_band import TypicalBand, band_scope
from rotorwatch.replay.unknowable import knowable
from rotorwatch.runtime.engine.kernels.recovery import RECOVERY_S
from rotorwatch.runtime.findings.counts import tally
from rotorwatch.runtime.findings.settings import FindingSettings

if TYPE_CHECKING:
    import pandas as pd

SMOOTHED = (
    "The estimates are smoothed, using later frames too. The smoother has no certificate; "
    "the bands are the filter's, and so conservative as to noise"
)


class Outcome(msgspec.Struct, frozen=True):
    """What a replay found: counts, and the same in sentences."""

    unit: str
    statuses: dict[str, int]
    out_of_region: int
    notes: list[str]
    summary: list[str]
    warnings: list[str]
    events: list[dict[str, Any]] = []


@dataclass(frozen=True)
class Job:
    design: Design
    log: PathLike
    mapping: LogMapping | None = None
    wait: float | None = None
    link: LossyLink | None = None
    smooth: bool = False
    findings: FindingSettings | None = None


def _outcome(log: Log, playback: Playback) -> Outcome:
    statuses, fates, counts, name = playback.statuses, playback.fates, playback.tally, playback.unit.name
    lines = [
        f"{sum(statuses.values())} frames: {tally(statuses, always=tuple(statuses))}",
        f"{sum(fates.values())} packets: {tally(fates, always=('accepted', 'late'))}",
    ]
    if any(log.skipped.values()):
        lines.append(f"Skipped in reading: {tally(log.skipped)}")
    if lost := statuses["predicted"] + statuses["stale"] - playback.withheld:
        lines.append(f"{lost} frames were lost or missed their deadline; {counts.reruns} came in time for a rerun")
    reasons = counts.reasons
    screened = {"spikes": reasons["spike"], "frozen": reasons["frozen"], "at standstill": reasons["standstill"]}
    screened["with the field collapsed"] = reasons["unexcited"]
    screened["off line"] = max(0, counts.unloaded - reasons["standstill"])
    if any(screened.values()):
        lines.append(f"Among the accepted packets: {tally(screened)}")
    if reasons["recovery"]:
        lines.append(
            f"The filter recovered from {reasons['recovery']} outage(s); "
            f"for up to {RECOVERY_S:g} s after each, the estimates are outside the certificate"
        )
    if playback.out_of_region:
        lines.append(f"{playback.out_of_region} frames lie outside the certified region")
    doubts, events = playback.warnings, [event.as_dict() for event in playback.events]
    if log.recording and log.recording.unit != name:
        doubts.insert(0, f"this is a recording of {log.recording.unit}, and the design is for {name}")
    doubts += [note.removeprefix("warning: ") for note in log.notes if note.startswith("warning: ")]
    notes = [note for note in log.notes if not note.startswith("warning: ")]
    return Outcome(name, statuses, playback.out_of_region, notes, lines, doubts, events)


class Replay:
    """Iterate for the tables of estimates, and then ask for the outcome."""

    def __init__(self, job: Job) -> None:
        self.job, self.log, self._band = job, Log(job.log, job.design.unit, job.mapping), TypicalBand()
        recording = self.log.recording
        if job.smooth:
            require_smoothable(job.design.unit, recording.wait if recording and job.wait is None else job.wait)
        self.playback = Playback(job.design, self.log, job.wait, job.link, recording, job.findings)

    def __iter__(self) -> Iterator[Rows]:
        for table in smoothed(self.job.design, self.playback) if self.job.smooth else self.playback:
            self._band(rows := knowable(table, self.log.has_angle))
            yield rows

    def outcome(self) -> Outcome:
        job, outcome = self.job, _outcome(self.log, self.playback)
        outcome.warnings.extend(filter(None, [notice(job.design)]))
        if not self.playback.fates["accepted"]:
            found = [*outcome.notes, *outcome.summary, *(f"warning: {text}" for text in outcome.warnings)]
            raise RotorwatchError("\n".join([f"{job.log}: no frame could be used, so nothing was written", *found]))
        if self._band.median:
            size = float(f"{self._band.median:.2g}")
            outcome.summary.append(f"Median 95 % band of the angle: ±{size:g}° ({band_scope(job.design.unit)})")
        if job.smooth:
            outcome.summary.append(SMOOTHED)
        return outcome


def play(
    job: Job,
    sinks: list[Sink],
    progress: Callable[[float], None] | None = None,
    on_events: Callable[[list[dict[str, Any]]], None] | None = None,
) -> Outcome:
    """`on_events` hears of events as they are raised and ended, before the sinks get their rows."""
    replay = Replay(job)
    for rows in replay:
        if on_events:
            on_events(replay.playback.new_events())
        for sink in sinks:
            sink(rows)
        if progress:
            progress(replay.log.fraction_read)
    return replay.outcome()


def replay_log(
    design: Design | PathLike, path: PathLike, *, wait: float | None = None, smooth: bool = False, **log: Any
) -> "pd.DataFrame":
    """The estimates for a log, one row for each frame. Other keywords are keys of the `[log]` table, such as `pmu`.

    `smooth` improves each estimate with the frames after it, without a certificate.
    `attrs` holds the notes, counts, warnings and events that the command gives. The warnings are also issued as such.
    """
    design = design if isinstance(design, Design) else load_design(design)
    job, tables = Job(design, path, convert(log, LogMapping, "replay_log"), wait, smooth=smooth), []
    outcome = play(job, [lambda rows: tables.append(arrow_table(rows))])
    for text in outcome.warnings:
        warnings.warn(f"{path}: {text}", stacklevel=2)
    # The columns are Python's memory, which Arrow's threads must not hold when Python exits.
    estimates: pd.DataFrame = pa.concat_tables(tables).to_pandas(use_threads=False).astype({"status": str})
    estimates.attrs.update(msgspec.to_builtins(outcome))
    return estimates
