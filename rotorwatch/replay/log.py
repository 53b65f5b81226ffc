"""A recorded log as packets, in the order in which they arrive."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.frames import PHASOR_KEYS, TIME, Frame, frame_table
from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.log_mapping import LogMapping
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.unit import Unit
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike
from rotorwatch.replay.csv_table import CsvTable
from rotorwatch.replay.recordings import find_recording

SORT_WINDOW = 100_000


class Packets(NamedTuple):
    """`arrival` is NaN for a frame that is delivered at its own stamp."""

    frames: Array
    arrival: Array

    @property
    def delivery(self) -> Array:
        return np.where(np.isnan(self.arrival), self.frames[:, TIME], self.arrival)


class Log:
    """A plain-form log, or the folder of a recording. `phasors` says which measurements it needs; None takes either."""

    def __init__(self, path: PathLike, unit: Unit | None, mapping: LogMapping | None = None) -> None:
        phasors = unit.reads_phasors if unit else None
        self.notes: list[str] = []
        self.skipped: dict[str, int] = {}
        self.path, self.rows, self.fraction_read = path, 0, 0.0
        self.recording, files = find_recording(Path(path))
        required = ("time", *{True: PHASOR_KEYS, False: ("p_pu",), None: ()}[phasors])
        optional = [key for key in (*Frame._fields, "arrival") if key not in required]
        self._tables = [CsvTable(file, required, optional) for file in files]

    def __iter__(self) -> Iterator[Packets]:
        for done, table in enumerate(self._tables):
            for columns in table:
                if "p_pu" not in columns and (missing := [key for key in PHASOR_KEYS if key not in columns]):
                    raise InputError(f"{self.path}: no column named {', '.join(missing)}, and none named p_pu")
                arrival = columns.pop("arrival", np.full(len(columns["time"]), np.nan))
                self.rows += len(arrival)
                self.fraction_read = (done + table.fraction_read) / len(self._tables)
                yield Packets(frame_table(**columns), arrival)
        if not self.rows:
            raise InputError(f"{self.path}: has a header but no rows")


def through_link(chunks: Iterable[Packets], link: LossyLink) -> Iterator[Packets]:
    for chunk in chunks:
        yield Packets(*link.carry(chunk.frames, chunk.delivery if link.delay[1] else chunk.arrival))


def in_arrival_order(chunks: Iterable[Packets]) -> Iterator[Packets]:
    """Sort, in bounded memory: a row that is more than SORT_WINDOW rows out of place stays out of order."""
    waiting = Packets(np.zeros((0, len(Frame._fields))), np.zeros(0))
    for chunk in chunks:
        waiting = Packets(*map(np.concatenate, zip(waiting, chunk, strict=True)))
        delivery = np.nan_to_num(waiting.delivery, nan=-np.inf)
        if (delivery[1:] < delivery[:-1]).any():
            order = np.argsort(delivery, kind="stable")
            waiting = Packets(waiting.frames[order], waiting.arrival[order])
        if len(delivery) > SORT_WINDOW:
            yield Packets(*(part[:-SORT_WINDOW] for part in waiting))
            waiting = Packets(*(part[-SORT_WINDOW:] for part in waiting))
    yield waiting
