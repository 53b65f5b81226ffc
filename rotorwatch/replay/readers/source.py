"""What all readers share: opening a file, and saying what was found in it."""

import gzip
import io
import os
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.frames import TIME
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, open_input

MAX_COLUMNS = 10_000
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 16 << 20


class Packets(NamedTuple):
    """`arrival` is NaN for a frame that is delivered at its own stamp.

    `field_current` is per unit, for each frame, and None where the log has no such column.
    """

    frames: Array
    arrival: Array
    field_current: Array | None = None

    @classmethod
    def joined(cls, chunks: "Sequence[Packets]") -> "Packets":
        currents = [chunk.field_current for chunk in chunks if chunk.field_current is not None]
        return cls(
            np.concatenate([chunk.frames for chunk in chunks]),
            np.concatenate([chunk.arrival for chunk in chunks]),
            np.concatenate(currents) if len(currents) == len(chunks) else None,
        )

    def take(self, rows: slice | NDArray[Any]) -> "Packets":
        current = None if self.field_current is None else self.field_current[rows]
        return Packets(self.frames[rows], self.arrival[rows], current)

    @property
    def delivery(self) -> Array:
        return np.where(np.isnan(self.arrival), self.frames[:, TIME], self.arrival)


class Table(Protocol):
    """`header` is by rows. `read` gives, by position, arrays of floats for `numbers` and Arrow arrays for `texts`.

    `codes` come as either, whichever is quicker.
    """

    header: list[list[str]]
    width: int

    def is_text(self, position: int) -> bool: ...

    def read(self, numbers: list[int], texts: list[int], codes: Sequence[int] = ()) -> Iterator[dict[int, Any]]: ...


def ask(key: str, *choices: object) -> str:
    options = " or ".join(f"--log {key}={choice}" for choice in choices)
    return f"give {options} (or {key} in the unit file's [log] table)"


class Source:
    """One file being read. With `times_only` the measurements are left out, so that their units need not be known."""

    def __init__(self, path: PathLike, unit: Unit | None = None, mapping: LogMapping | None = None) -> None:
        self.path, self.unit, self.mapping = Path(path), unit, mapping or LogMapping()
        self.notes: list[str] = []
        self.channels: list[str] = []
        self.skipped: Counter[str] = Counter()
        self.fraction_read = 0.0
        self.times_only = False
        self.has_angle = True
        self.is_table = False  # as against a capture of a PMU's frames
        self.seconds_assumed = False  # though they give a rate that no PMU has

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")

    @contextmanager
    def open(self, partner: Path | None = None) -> Iterator[io.BufferedReader]:
        """The bytes of the file, or of another that belongs to it, unpacked if they are gzip."""
        with open_input(partner or self.path) as raw:
            assert isinstance(raw, io.BufferedReader)
            yield io.BufferedReader(_Metered(self, raw), 1 << 16)

    @contextmanager
    def damage(self, form: str) -> Iterator[None]:
        """Other people's parsers raise all sorts of things on a damaged file."""
        try:
            yield
        except InputError:
            raise
        except Exception:
            raise self.error(f"is damaged or cut off, and cannot be read as {form}; export it again") from None


class _Metered(io.RawIOBase):
    def __init__(self, source: Source, raw: io.BufferedReader) -> None:
        self._source, self._raw, self._count = source, raw, 0
        self._size = max(1, os.fstat(raw.fileno()).st_size)
        self._packed = raw.peek(2)[:2] == b"\x1f\x8b"
        self._file = gzip.GzipFile(fileobj=raw) if self._packed else raw

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._file.readinto(buffer)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise self._source.error("the gzip data is damaged or cut off; copy it again") from None
        self._count += count
        if self._raw.seekable():
            self._source.fraction_read = self._raw.tell() / self._size
            if self._count > FREE_EXPANSION_BYTES + MAX_EXPANSION * self._raw.tell():
                raise self._source.error(f"unpacks to over {MAX_EXPANSION} times its size; unpack it yourself")
        return count
