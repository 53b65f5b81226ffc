"""The last minutes of every unit's estimates, as the least and greatest value in each short bin of the frames' time."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.quantities import Array
from rotorwatch.views.live.messages import BANDS, COLUMNS, STATES

BIN_S, BINS = 0.25, 720
BATCH_ROWS = 5000
LARGEST_VALUE = 1e6

# A waiting row is the unit's slot, when it was heard, and COLUMNS.
_SLOT, _HEARD, _TIME = range(3)
_STATES = slice(_TIME + 1, _TIME + 1 + len(STATES))
_NUMBERS = slice(_STATES.start, _STATES.stop + len(BANDS))
_IN_REGION, _MEASURED = -2, -1
# A bin holds only maxima: of the states, their negatives and the bands, and of whether a frame was measured.
_CELL = np.dtype([("number", "i8"), ("used", "?"), ("most", "f4", 2 * len(STATES) + len(BANDS) + 1)])


class Latest(NamedTuple):
    """A unit's newest estimate. The first two are monotonic times, and -inf for never."""

    heard_at: float
    measured_at: float
    time: float
    in_region: bool
    states: list[float]
    bands: list[float]


def _last_of_runs(*keys: NDArray[Any]) -> NDArray[np.intp]:
    return np.flatnonzero(np.append(np.logical_or.reduce([key[1:] != key[:-1] for key in keys]), True))


class History:
    """Rows wait until they are many or are asked for, so that Python touches none of a table's."""

    def __init__(self, slots: int) -> None:
        self._cells = np.zeros((slots, BINS), _CELL)  # takes memory only as it is written
        self._latest = np.full((slots, _TIME + len(COLUMNS)), np.nan)
        self._latest[:, _HEARD] = -math.inf
        self._measured_at = np.full(slots, -math.inf)
        self._tables: list[Array] = []
        self._singles: list[tuple[float | None, ...]] = []
        self._waiting = 0

    def add(self, slot: int, heard_at: float, row: tuple[float | None, ...]) -> None:
        self._singles.append((slot, heard_at, *row))
        self._count(1)

    def add_table(self, slots: NDArray[np.intp], heard_at: float, rows: Array) -> None:
        if len(rows):
            self._gather_singles()
            self._tables.append(np.column_stack([slots, np.full(len(rows), heard_at), rows]))
            self._count(len(rows))

    def forget(self, slot: int) -> None:
        self._take_in()
        self._cells["used"][slot], self._latest[slot] = False, np.nan
        self._latest[slot, _HEARD] = self._measured_at[slot] = -math.inf

    def latest(self, slot: int) -> Latest:
        self._take_in()
        row = self._latest[slot].tolist()
        numbers = row[_STATES], row[_STATES.stop : _NUMBERS.stop]
        return Latest(row[_HEARD], self._measured_at.item(slot), row[_TIME], row[_IN_REGION] == 1, *numbers)

    def series(self, slot: int) -> dict[str, Any] | None:
        """Every bin from the oldest that is kept to the newest, with NaN where there was no estimate."""
        newest = self.latest(slot).time
        if math.isnan(newest):
            return None
        numbers = np.arange(1 - BINS, 1) + math.floor(newest / BIN_S)
        cells = self._cells[slot, numbers % BINS]
        kept = cells["used"] & (cells["number"] == numbers)
        first = int(kept.argmax())
        most = np.ascontiguousarray(np.where(kept[:, None], cells["most"], np.float32("nan"))[first:].T)
        states = {key: {"high": most[k], "low": -most[len(STATES) + k]} for k, key in enumerate(STATES)}
        for key, band in zip(STATES, most[2 * len(STATES) : -1], strict=False):
            states[key]["band"] = band
        return {"start": float(numbers[first] * BIN_S), "step": BIN_S, "measured": most[-1] == 1, "states": states}

    def _count(self, rows: int) -> None:
        self._waiting += rows
        if self._waiting >= BATCH_ROWS:
            self._take_in()

    def _gather_singles(self) -> None:
        if self._singles:
            self._tables.append(np.array(self._singles, float))
            self._singles.clear()

    def _take_in(self) -> None:
        if not self._waiting:
            return
        self._gather_singles()
        rows = np.concatenate(self._tables)
        self._tables, self._waiting = [], 0
        rows = self._of_latest_runs(rows[np.argsort(rows[:, _SLOT], kind="stable")])
        rows[:, _NUMBERS][np.abs(rows[:, _NUMBERS]) > LARGEST_VALUE] = np.nan
        slots, numbers = rows[:, _SLOT].astype(np.intp), np.floor(rows[:, _TIME] / BIN_S).astype(np.int64)
        newest, measured = _last_of_runs(slots), rows[:, _MEASURED] == 1
        self._latest[slots[newest]] = rows[newest]
        np.maximum.at(self._measured_at, slots[measured], rows[measured, _HEARD])

        values = [rows[:, _STATES], -rows[:, _STATES], rows[:, _STATES.stop : _NUMBERS.stop], measured]
        ends = _last_of_runs(slots, numbers)
        most = np.fmax.reduceat(np.column_stack(values), np.append(0, ends[:-1] + 1))
        place = slots[ends], numbers[ends] % BINS
        cells = self._cells[place]
        begun = cells["used"] & (cells["number"] == numbers[ends])
        cells["most"] = np.where(begun[:, None], np.fmax(cells["most"], most), most)
        cells["used"], cells["number"] = True, numbers[ends]
        self._cells[place] = cells

    def _of_latest_runs(self, rows: Array) -> Array:
        """A unit whose clock goes back, as when a simulation is run again, begins a new history."""
        slots = rows[:, _SLOT].astype(np.intp)
        follows = np.append(False, slots[1:] == slots[:-1])
        before = np.where(follows, np.roll(rows[:, _TIME], 1), self._latest[slots, _TIME])
        steps = np.flatnonzero(rows[:, _TIME] < before - BIN_S)
        if not len(steps):
            return rows
        self._cells["used"][np.unique(slots[steps])] = False
        begins = np.zeros(len(self._latest), np.intp)
        np.maximum.at(begins, slots[steps], steps)
        return rows[np.arange(len(rows)) >= begins[slots]]
