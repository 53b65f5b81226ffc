"""One log of a batch: replaying it unless that is done, and summing up the results."""

import csv
import glob
import hashlib
import io
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import msgspec

from rotorwatch.design.file import load_design
from rotorwatch.devices.frames import STATUSES
from rotorwatch.errors import RotorwatchError
from rotorwatch.files import atomic_write, open_input
from rotorwatch.replay.archive_tasks import EVENTS_FILE, SUMMARY_FILE, Task
from rotorwatch.replay.event_file import write_events
from rotorwatch.replay.job import Job, Outcome
from rotorwatch.replay.recordings import find_recording
from rotorwatch.time_words import utc

RECEIPT, EVENTS = "done.json", "events.jsonl"
EVENT_COLUMNS = ("log", "unit", "kind", "start_utc", "start", "end", "raised", "text", "id")

Replay = Callable[[Job, Path, Path | None], Outcome]  # writes the estimates, and the report if that has a path


class Result(NamedTuple):
    task: Task
    state: str  # done, skipped or failed
    outcome: Outcome | None = None
    error: str = ""


class _Receipt(msgspec.Struct):
    inputs: str
    outputs: list[str]
    outcome: Outcome


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with open_input(path) as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _fingerprint(task: Task) -> str:
    """By content, since copying a file changes its date, and some tools that change a file keep it."""
    recording, files = find_recording(task.log)
    if task.log.suffix.lower() in (".cfg", ".dat"):  # COMTRADE comes in pairs
        pair = task.log.parent.glob(glob.escape(task.log.stem) + ".*")
        files += sorted(file for file in pair if file.suffix.lower() in (".cfg", ".dat") and file != task.log)
    if task.mapping.configuration:
        files.append(Path(task.mapping.configuration))
    parts = [version("rotorwatch"), task.options, task.mapping, recording, *map(_digest, [task.design, *files])]
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _clear(task: Task) -> None:
    """Old outputs must not outlive a failure, where they would pass for current ones."""
    for suffix in (RECEIPT, "csv", "parquet", "html", EVENTS):
        task.output(suffix).unlink(missing_ok=True)
    for partial in task.stem.parent.glob(f".{glob.escape(task.stem.name)}.*.part"):  # left by a killed worker
        partial.unlink(missing_ok=True)


def failure(task: Task, reason: str) -> Result:
    with suppress(OSError):
        _clear(task)
    return Result(task, "failed", error=reason if str(task.log) in reason else f"{task.log}: {reason}")


def _replay(task: Task, replay: Replay) -> Result:
    inputs, estimates = _fingerprint(task), task.output(task.options.format)
    report = task.output("html") if task.options.report else None
    outputs = [path for path in (estimates, report, task.output(EVENTS)) if path]
    with suppress(OSError, msgspec.DecodeError, RotorwatchError):
        receipt = msgspec.json.decode(task.output(RECEIPT).read_bytes(), type=_Receipt)
        if receipt.inputs == inputs and receipt.outputs == [_digest(path) for path in outputs]:
            return Result(task, "skipped", receipt.outcome)
    _clear(task)
    job = Job(load_design(task.design), task.log, task.mapping, task.options.wait, smooth=task.options.smooth)
    task.stem.parent.mkdir(parents=True, exist_ok=True)
    outcome = replay(job, estimates, report)
    write_events(task.output(EVENTS), outcome.events)
    with atomic_write(task.output(RECEIPT)) as file:
        file.write(msgspec.json.encode(_Receipt(inputs, [_digest(path) for path in outputs], outcome)))
    return Result(task, "done", outcome)


def _in_plain_words(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there was not enough memory to replay it; try fewer --workers"
    return (
        "could not be replayed, because of a failure that rotorwatch did not expect. The other logs are not affected. "
        "See whether `rotorwatch inspect` can read this one"
    )


def _cause(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r:.200} at {Path(place.filename).name}:{place.lineno}"


def run_task(task: Task, replay: Replay) -> Result:
    try:
        return _replay(task, replay)
    except RotorwatchError as error:
        return failure(task, str(error))
    except OSError as error:
        return failure(task, f"{error.filename or 'a file'} could not be read or written: {error.strerror or error}")
    except Exception as error:  # whatever one file does, the rest must finish
        return failure(task, f"{_in_plain_words(error)} (for a bug report: {_cause(error)})")


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _write_table(path: Path, columns: Iterable[str], rows: Iterable[dict[str, object]]) -> None:
    writer = csv.DictWriter(text := io.StringIO(), list(columns), quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({name: _as_text(cell) for name, cell in row.items()} for row in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode("utf-8-sig", errors="replace"))


def _summary_row(folder: Path, result: Result) -> dict[str, object]:
    task, _, outcome, error = result
    row: dict[str, object] = {"log": str(task.log), "design": str(task.design), "result": "failed"}
    row["problems"] = "; ".join(outcome.warnings) if outcome else error
    if outcome:
        row |= {"unit": outcome.unit, "result": "done", "out_of_region": outcome.out_of_region, **outcome.statuses}
        row["estimates"] = task.output(task.options.format).relative_to(folder).as_posix()
        row["notes"], row["events"] = "; ".join([*outcome.notes, *outcome.summary[1:]]), len(outcome.events)
    return row


def write_summary(folder: Path, results: Sequence[Result]) -> None:
    """Two tables: one with a row for each log, and one with a row for each event."""
    folder, results = folder.resolve(), sorted(results, key=lambda result: result.task.stem)
    columns = ("log", "design", "unit", "result", "estimates", *STATUSES, "out_of_region", "notes", "problems")
    _write_table(folder / SUMMARY_FILE, (*columns, "events"), (_summary_row(folder, result) for result in results))
    events = [
        {"log": str(task.log), "start_utc": utc(event["start"]), **event}
        for task, _, outcome, _ in results
        for event in (outcome.events if outcome else ())
    ]
    events.sort(key=lambda event: event["start"])
    further = sorted({key for event in events for key in event}.difference(EVENT_COLUMNS))
    _write_table(folder / EVENTS_FILE, (*EVENT_COLUMNS, *further), events)
