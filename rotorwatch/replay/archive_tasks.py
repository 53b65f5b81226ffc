"""Which logs a batch holds, and where the outputs of each go."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.devices.quantities import Settings
from rotorwatch.errors import InputError
from rotorwatch.files import convert, read_toml, safe_file_name
from rotorwatch.runtime.service.recorder import SETTINGS_FILE

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet", ".cfg", ".cff", ".pcap", ".pcapng", ".bin", ".raw")
SUMMARY_FILE, EVENTS_FILE = "rotorwatch-summary.csv", "rotorwatch-events.csv"


class Entry(Settings, frozen=True, kw_only=True):
    design: str
    logs: list[str]
    log: LogMapping = LogMapping()


class _Manifest(Settings, frozen=True, kw_only=True):
    units: list[Entry]


class Options(NamedTuple):
    format: str = "parquet"
    report: bool = False
    wait: float | None = None
    smooth: bool = False


class Task(NamedTuple):
    """Paths are absolute, for workers that run elsewhere. Every output is `stem` and a suffix."""

    design: Path
    log: Path
    mapping: LogMapping
    options: Options
    stem: Path

    def output(self, suffix: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{suffix}")


def read_manifest(path: Path) -> list[Entry]:
    return [
        Entry(design=str(path.parent / unit.design), logs=[str(path.parent / log) for log in unit.logs], log=unit.log)
        for unit in convert(read_toml(path), _Manifest, path).units
    ]


def _logs_in(path: Path, output: Path, passed_over: list[Path]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    unreadable: list[OSError] = []
    for name, folders, files in os.walk(path, onerror=unreadable.append):
        folder = Path(name)
        folders[:] = sorted(f for f in folders if not f.startswith(".") and folder / f != output)
        if SETTINGS_FILE in files or SUMMARY_FILE in files:  # a recording is one log, and a batch's output is none
            folders.clear()
            yield from [folder] if SETTINGS_FILE in files else []
            continue
        passed_over.extend(folder / f for f in folders if (folder / f).is_symlink())
        for file in (folder / f for f in sorted(files) if not f.startswith((".", "~$"))):
            if file.suffix.lower() in LOG_SUFFIXES:
                yield file
            else:
                passed_over.append(file)
    yield from (Path(error.filename) for error in unreadable)  # to fail in their turn


def plan(entries: list[Entry], output: Path, options: Options, mapping: LogMapping) -> tuple[list[Task], list[Path]]:
    """The tasks, and what was in the folders but not taken for a log. A task's name does not depend on the others."""
    tasks: dict[Path, Task] = {}
    passed_over: list[Path] = []
    output = output.resolve()
    for entry in entries:
        design, settings = Path(entry.design).resolve(), entry.log.overridden_by(mapping)
        for path in (Path(name).resolve() for name in entry.logs):
            if path == output:
                raise InputError(f"{output}: holds the logs; give the outputs a folder of their own")
            logs = list(_logs_in(path, output, passed_over))
            for log in logs or [path]:  # a folder with no logs fails like a bad file
                key = hashlib.sha256(ascii((str(design), str(log), settings.pmu)).encode()).hexdigest()[:12]
                folder, name = (safe_file_name(p.stem.encode(errors="replace").decode()) for p in (design, log))
                task = Task(design, log, settings, options, output / folder / f"{name}-{key}")
                if tasks.setdefault(task.stem, task) != task:
                    raise InputError(f"{log}: is listed twice for {design.name} with different settings; keep one")
    if not tasks:
        raise InputError("the manifest names no logs; add logs = [...] to a [[units]] table")
    return list(tasks.values()), passed_over
