"""What arrived for one unit, as a folder of logs that replays to the estimates that were published."""

import contextlib
import io
from collections import deque
from pathlib import Path
from typing import Literal

import msgspec

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.quantities import Settings
from rotorwatch.files import atomic_write

SETTINGS_FILE = "recording.json"
FILE_BYTES = 32 << 20


class Recording(Settings, frozen=True, kw_only=True):
    """How the service ran. `ended` is the wall clock at an orderly stop."""

    format_version: Literal[1] = 1
    unit: str
    clock: Literal["wall", "stream"]
    wait: float | None
    ended: float | None = None


class Recorder:
    """Each row goes to the operating system before its estimate is published, so a killed process loses none.

    Raises OSError when the disk fails. With `limit_bytes`, the oldest of its own files make way for new ones.
    """

    def __init__(self, folder: Path, recording: Recording, limit_bytes: float | None = None) -> None:
        self._folder, self._recording = folder, recording
        self._file_bytes = min(FILE_BYTES, limit_bytes / 4) if limit_bytes else FILE_BYTES
        self._most_files = limit_bytes // self._file_bytes if limit_bytes else None
        # On the stream clock the time of receipt is no deadline, so it must not be read as `arrival`.
        self._header = ",".join((*Frame._fields, "arrival" if recording.clock == "wall" else "received")) + "\n"
        self._files: deque[Path] = deque()
        self._number = 0
        folder.mkdir(parents=True)
        self._save_settings()
        self._file = self._next_file()

    def write(self, frame: Frame, received: float) -> None:
        if self._size >= self._file_bytes:
            self._file.close()
            self._file = self._next_file()
        self._append(self._file, ",".join(repr(value) if value == value else "" for value in (*frame, received)) + "\n")

    def close(self, ended: float | None = None) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
        if ended is not None:
            self._recording = msgspec.structs.replace(self._recording, ended=ended)
            self._save_settings()

    def _save_settings(self) -> None:
        with atomic_write(self._folder / SETTINGS_FILE) as file:
            file.write(msgspec.json.encode(self._recording) + b"\n")

    def _next_file(self) -> io.FileIO:
        if len(self._files) == self._most_files:
            self._files.popleft().unlink(missing_ok=True)
        self._number, self._size = self._number + 1, 0
        self._files.append(self._folder / f"{self._number:06}.csv")
        file = io.FileIO(self._files[-1], "x")
        self._append(file, self._header)
        return file

    def _append(self, file: io.FileIO, line: str) -> None:
        data = line.encode()
        written = 0
        try:
            while written < len(data):
                written += file.write(data[written:])
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(self._size)  # half a number would read as a wrong one
            raise
        self._size += written
